#!/bin/bash
# Wires the testbed: a server and two APs on one switch, and a laptop.
set -eu
modprobe -a sch_cake ifb
ip -n internet -batch - <<END
link add switch up type bridge
address add 192.168.5.1/24 dev switch
END
number=10
for host in pc ap1 ap2; do
	ip netns add $host
	ip -n internet link add $host up master switch type veth peer name eth0 netns $host
	ip -n $host -batch - <<END
link set lo up
link set eth0 up
address add 192.168.5.$number/24 dev eth0
route add default via 192.168.5.1
END
	number=$((number + 1))
done
ip netns add laptop
iw phy phy5 set netns name laptop
for n in 1 2; do
	iw phy phy$((n + 2)) set netns name ap$n
	ip -n ap$n link set wlan$((n + 2)) name wlan0
done
echo 192.168.5.10 server.example.net >>/etc/hosts
