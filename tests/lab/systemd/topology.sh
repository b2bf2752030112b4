#!/bin/bash
# Wires the machine that systemd boots. The AP has the first namespace, so its units need no drop-in.
set -eu
modprobe mac80211_hwsim radios=6
for host in internet server phone; do
	ip netns add $host
	ip -n $host link set lo up
done
iw phy phy2 set netns name phone

ip -batch - <<END
link add wan up type veth peer name line netns internet
address add 192.168.0.11/24 dev wan
route add default via 192.168.0.1
END
ip -n internet -batch - <<END
address add 203.0.113.1/32 dev lo
link set line up
address add 192.168.0.1/24 dev line
link add transit up type veth peer name wan netns server
address add 198.51.100.1/24 dev transit
END
ip netns exec internet bash -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
ip -n server -batch - <<END
link set wan up
address add 198.51.100.2/24 dev wan
route add default via 198.51.100.1
END
printf '127.0.0.1 localhost\n198.51.100.2 market.example.net\n' >/etc/hosts

for unit in airlease airlease-gateway; do
	mkdir /etc/systemd/system/$unit.service.d
	printf '[Service]\nNetworkNamespacePath=/run/netns/server\n' >/etc/systemd/system/$unit.service.d/lab.conf
done
