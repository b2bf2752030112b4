#!/bin/bash
# Wires the lab, inside its machine. docs/lab.md has the picture.
set -eu
modprobe mac80211_hwsim radios=6
modprobe ifb numifbs=0
modprobe virtio_net

# The first namespace is everything beyond the routers: a modem's private network, then the internet.
# Its eth0 only takes the controller's connection from the host.
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
ip -batch - <<END
link set lo up
address add 203.0.113.1/32 dev lo
address add 2001:db8:ffff::1/128 dev lo
link set eth0 up
address add 10.0.2.15/24 dev eth0
link add modem up type bridge
address add 192.168.0.1/24 dev modem
address add 2001:db8:1::1/64 dev modem
END

radio=0
for host in ap1 ap2 phone tablet stranger owner; do
	ip netns add $host
	ip netns exec $host bash -c 'cd /proc/sys/net/ipv6/conf; echo 0 | tee {all,default}/accept_dad' >/dev/null
	iw phy phy$radio set netns name $host
	radio=$((radio + 1))
done

# Both routers give guests the same gateway, so a station keeps its address when it moves.
for n in 1 2; do
	ip link add line$n up master modem type veth peer name wan netns ap$n
	ip -n ap$n -batch - <<END
link set lo up
link set wan up
address add 192.168.0.1$n/24 dev wan
address add 2001:db8:1::1$n/64 dev wan
route add default via 192.168.0.1
route add default via 2001:db8:1::1
link add br-airlease up address 02:aa:00:00:00:01 type bridge
address add 10.77.0.1/24 dev br-airlease
address add fd77::1/64 dev br-airlease
link add br-lan up type bridge
address add 192.168.1.1/24 dev br-lan
address add fd10::1/64 dev br-lan
END
	# The router's own firewall forbids nothing, so whatever is blocked is the agent's doing.
	ip netns exec ap$n bash -c 'echo 1 | tee /proc/sys/net/{ipv4/ip_forward,ipv6/conf/all/forwarding}' >/dev/null
	ip netns exec ap$n nft -f - <<END
table inet router {
	chain nat { type nat hook postrouting priority srcnat; oifname "wan" masquerade; }
}
END
	# The line is a plain queue with a deep buffer, as most are: it does the owner no favours.
	tc qdisc add dev line$n root tbf rate "${1}mbit" burst 32k latency 150ms
	tc -n ap$n qdisc add dev wan root tbf rate "${2}mbit" burst 32k latency 150ms
done

# A wired host with a shaper of its own. On a busy machine it shows what any shaper can then deliver.
ip netns add reference
ip link add reference up master modem type veth peer name wan netns reference
ip -n reference -batch - <<END
link set wan up
address add 192.168.0.20/24 dev wan
route add default via 192.168.0.1
END
