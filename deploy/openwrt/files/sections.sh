# shellcheck shell=dash disable=SC2154 # airlease-setup sets the variables.
# Part of airlease-setup: the UCI sections of the leased SSID. Nothing here commits them.

# Every DSCP has user priority 1, WMM's background class. OpenWrt's own map gives CS1 best effort.
QOS_MAP=255,255,0,63,255,255,255,255,255,255,255,255,255,255,255,255

# section PACKAGE.NAME TYPE OPTION=VALUE...
section() {
	local name="$1" option
	config set "$name=$2"
	shift 2
	for option; do config set "$name.$option"; done
}

delete_sections() {
	local package name
	for package in $PACKAGES; do
		[ "$package" != airlease ] || continue
		for name in $(sections_of_type "$package" '.*' | grep '^airlease'); do
			config delete "$package.$name"
		done
	done
	for name in interfaces recognise tunnel; do config -q delete "airlease.main.$name" || true; done
}

add_network() {
	local zone number=""
	section network.airlease_bridge device name=br-airlease type=bridge bridge_empty=1
	section network.airlease interface device=br-airlease proto=static "ipaddr=$ADDRESS" netmask=255.255.255.0
	# Without force, dnsmasq first looks for another server, and any guest could answer as one.
	section dhcp.airlease dhcp interface=airlease start=10 limit=240 leasetime=30m dhcpv4=server ra=server \
		force=1
	section firewall.airlease zone name=airlease network=airlease input=REJECT output=ACCEPT forward=REJECT
	for zone in $ways_out; do
		section "firewall.airlease_wan$number" forwarding src=airlease "dest=$zone"
		number=$((${number:-1} + 1))
	done
	section firewall.airlease_dhcp rule name=Airlease-DHCP src=airlease proto=udp dest_port=67 target=ACCEPT
	section firewall.airlease_dns rule name=Airlease-DNS src=airlease "proto=tcp udp" dest_port=53 target=ACCEPT
	section firewall.airlease_ndp rule name=Airlease-NDP src=airlease proto=icmp family=ipv6 target=ACCEPT \
		"icmp_type=router-solicitation neighbour-solicitation neighbour-advertisement"
}

# On a reload, netifd shares prefixes out anew only if an interface that it already had asks for another
# share. So this follows the reload that makes the interface. It fails if there is nothing to add.
add_ipv6_prefix() {
	# An owner who assigns none may be relaying the only one.
	config show network | grep -q '\.ip6assign=' || return 1
	# Guests get only one that is left over. Between equal weights "airlease" would come before "lan".
	section network.airlease interface ip6assign=64 ip6weight=-1
}

# The agent adds the bridge's address, the routes and wg-airlease, and relays DHCP.
add_tunnelled_network() {
	# Guests see the same router at every AP, so a move needs no ARP.
	section network.airlease_bridge device name=br-airlease type=bridge bridge_empty=1 \
		macaddr=02:a1:00:00:00:01 ipv6=0
	section network.airlease interface device=br-airlease proto=none
	config set airlease.main.tunnel=1
	[ -e "$CONFIG/firewall" ] || return 0
	section firewall.airlease zone name=airlease network=airlease input=REJECT output=ACCEPT forward=REJECT
	section firewall.airlease_wg zone name=airlease_wg device=wg-airlease input=REJECT output=ACCEPT \
		forward=REJECT mtu_fix=1
	# The agent has rewritten port 67 by then.
	section firewall.airlease_dhcp rule name=Airlease-DHCP src=airlease proto=udp dest_port=6767 \
		target=ACCEPT
	# Rules, since a forwarding would leave other destinations to the owner's default, which may accept.
	section firewall.airlease_out rule name=Airlease-Tunnel src=airlease dest=airlease_wg proto=all \
		target=ACCEPT
	section firewall.airlease_rest rule name=Airlease-Elsewhere src=airlease "dest=*" proto=all target=REJECT
	# A connection that began at another AP looks new here, and a rejection would reset it.
	section firewall.airlease_in forwarding src=airlease_wg dest=airlease
}

# add_passpoint BSS BAND
add_passpoint() {
	local consortium
	# The agent relays RADIUS into its tunnel. Without disable_dgaf=0, guests hear no broadcast ARP or DHCP.
	section "$1" wifi-iface auth_port=18120 "acct_server=$server" acct_port=18130 "acct_secret=$secret" \
		"ownip=$server" request_cui=1 iw_enabled=1 iw_access_network_type=2 iw_internet=1 \
		hs20=1 disable_dgaf=0
	# WPA3 requires protected management frames by itself.
	[ "$2" = 6g ] || config set "$1.ieee80211w=1"
	config add_list "$1.iw_domain_name=$realm"
	# EAP-TTLS, with MSCHAPv2 and a password.
	config add_list "$1.iw_nai_realm=0,$realm,21[2:4][5:7]"
	# Left unset, hostapd.sh writes these three empty, which hostapd refuses. Venue 0 means no URL.
	config add_list "$1.iw_venue_name=eng:$ssid"
	config add_list "$1.iw_venue_url=0:"
	config add_list "$1.hs20_oper_friendly_name=eng:$ssid"
	# Not iw_anqp_3gpp_cell_net, which OpenWrt 25.12 writes over the domain name.
	[ -z "$carriers" ] || config add_list "$1.hostapd_bss_options=anqp_3gpp_cell_net=$carriers"
	# Nor iw_roaming_consortium: this one form is read alike by 24.10's scripts and by 25.12's.
	for consortium in $consortiums; do
		config add_list "$1.hostapd_bss_options=roaming_consortium=$consortium"
	done
}

# add_steering BSS. A hostapd that lacks either option rejects it, and takes the whole radio down.
add_steering() {
	config set "$1.bss_transition=1"
	has_mbo || return 0
	config set "$1.mbo=1"
	# MBO needs protected management frames, which WPA3 requires by itself.
	case $(config get "$1.encryption") in psk2 | wpa2) config set "$1.ieee80211w=1" ;; esac
}

# add_bss RADIO NAME
add_bss() {
	local bss="wireless.$2" band
	band=$(config -q get "wireless.$1.band") || true
	# An empty allow list admits nobody, so the SSID is shut from boot until the agent opens it.
	section "$bss" wifi-iface "device=$1" "ifname=$2" mode=ap network=airlease "ssid=$ssid" \
		macfilter=allow isolate=1 ieee80211k=1 "iw_qos_map_set=$QOS_MAP"
	case $mode/$band in
	psk/6g) section "$bss" wifi-iface encryption=sae "key=$secret" ;;
	psk/*) section "$bss" wifi-iface encryption=psk2 "key=$secret" ;;
	*/6g) config set "$bss.encryption=wpa3" ;;
	*) config set "$bss.encryption=wpa2" ;;
	esac
	# After a cached reconnect hostapd no longer knows the identity.
	[ "$mode" = psk ] || section "$bss" wifi-iface "auth_server=$server" "auth_secret=$secret" auth_cache=0
	[ "$mode" != passpoint ] || add_passpoint "$bss" "$band"
	[ -z "$with_11v" ] || add_steering "$bss"
	config add_list "airlease.main.interfaces=$2"
	expected="$expected $2"
}

add_ssid() {
	local radio number=0 with_11v=""
	! has_full_wpad || with_11v=yes
	for radio in $(radios_in_use); do
		add_bss "$radio" "airlease$number"
		number=$((number + 1))
	done
	config set "airlease.main.recognise=$([ "$mode" = psk ] && echo mac || echo identity)"
}

# Gives an SSID that was set up earlier what the basic wpad lacked, or after-upgrade took away.
use_full_wpad() {
	local name
	for name in $(sections_of_type wireless wifi-iface | grep '^airlease'); do
		add_steering "wireless.$name"
		config -q delete "wireless.$name.disabled" || true
		is_disabled "wireless.$(config get "wireless.$name.device")" || expected="$expected $name"
	done
}
