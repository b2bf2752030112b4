# shellcheck shell=dash
# Part of airlease-setup: what the router has, and refusals for what it lacks. Nothing here changes it.

sections_of_type() {
	config show "$1" | sed -n "s/^$1\.\([^.=]*\)=$2\$/\1/p"
}

is_true() {
	case $(config -q get "$1") in 1 | true | yes | on | enabled) ;; *) return 1 ;; esac
}

is_disabled() { is_true "$1.disabled"; }

is_enabled() { [ -x "$INIT/$1" ] && "$INIT/$1" enabled; }

# has_word WORD LIST
has_word() {
	case " $2 " in *" $1 "*) ;; *) return 1 ;; esac
}

is_on_air() {
	ubus call "hostapd.$1" get_status 2>/dev/null | grep -q '"status": *"ENABLED"'
}

is_set_up() {
	config -q get airlease.main.interfaces >/dev/null || config -q get network.airlease >/dev/null
}

hostapd_interfaces() { ubus list | sed -n 's/^hostapd\.//p'; }

owners_interfaces() {
	local name
	for name in $(hostapd_interfaces | grep -v '^airlease'); do
		if is_on_air "$name"; then echo "$name"; fi
	done
}

# Since 25.12, a radio that the owner left off is itself enabled, and its interfaces are not.
radios_in_use() {
	local radio name state
	for radio in $(sections_of_type wireless wifi-device); do
		state=unused
		for name in $(sections_of_type wireless wifi-iface | grep -v '^airlease'); do
			has_word "$radio" "$(config -q get "wireless.$name.device")" || continue
			is_disabled "wireless.$name" || { state=on && break; }
			state=off
		done
		is_disabled "wireless.$radio" || [ $state = off ] || echo "$radio"
	done
}

require_a_radio() {
	local radio name commands=""
	[ -z "$(radios_in_use)" ] || return 0
	radio=$(sections_of_type wireless wifi-device | head -n 1)
	[ -n "$radio" ] || fail "no radio is enabled, and none is known. To look for one: wifi config"
	for name in $(sections_of_type wireless wifi-iface | grep -v '^airlease'); do
		has_word "$radio" "$(config -q get "wireless.$name.device")" || continue
		commands="uci set 'wireless.$name.disabled=0'; "
		break
	done
	fail "no radio is enabled. Give your own WiFi a passphrase under Network, Wireless, and enable it there or with:" \
		"uci set 'wireless.$radio.disabled=0'; ${commands}uci commit wireless; wifi"
}

require_saved_settings() {
	local package reverts=""
	for package in $(config changes | sed -n 's/^[-+]\{0,1\}\([A-Za-z0-9_][A-Za-z0-9_-]*\)\..*/\1/p' | sort -u); do
		reverts="${reverts:+$reverts; }uci revert $package"
	done
	[ -z "$reverts" ] ||
		fail "there are unsaved UCI changes. To see them: uci changes. To keep them: uci commit. To drop them: $reverts"
}

install_command() {
	if uses_apk; then echo "apk -U add $*"; else echo "opkg update && opkg install $*"; fi
}

require_wireguard() {
	{ wg --version && modprobe wireguard; } >/dev/null 2>&1 ||
		fail "the tunnel needs WireGuard. Run: $(install_command wireguard-tools kmod-wireguard)"
}

devices_of_routes() { sed -n 's/.* dev \([^ ]*\).*/\1/p'; }

# zone_of DEVICE prints the zone's section. Only the running firewall knows a PPPoE link's or a tunnel's.
zone_of() {
	local zone pattern
	for zone in $(sections_of_type firewall zone | grep -v '^airlease'); do
		for pattern in $(fw4 -q zone "$(config -q get "firewall.$zone.name")" 2>/dev/null); do
			# shellcheck disable=SC2254 # A zone may hold tun*.
			case $1 in $pattern) echo "firewall.$zone" && return ;; esac
		done
	done
}

require_service() {
	local commands="service $1 enable; service $1 start"
	[ -x "$INIT/$1" ] || commands=$(install_command "$2")
	is_enabled "$1" || fail "without a gateway, guests need $1, which is off. Run: $commands"
}

# Sets $ways_out to the zones that the router's own traffic leaves by, whatever they are called.
find_ways_out() {
	local device zone name others
	local bridged="An AP that only bridges needs an operator with a gateway: airlease-setup passpoint SSID REALM"
	# This looks the route up, and sends nothing. Unlike the default route, it follows a VPN.
	device=$(ip -4 route get 1.1.1.1 2>/dev/null | devices_of_routes)
	[ -n "$device" ] || fail "this router has no route to the internet. Connect it, check with: ip route, and try again"
	is_enabled firewall ||
		fail "the firewall is off, so guests have no way out. If this is your router, run:" \
			"service firewall enable; service firewall start. $bridged"
	zone=$(zone_of "$device")
	ways_out=$(config -q get "$zone.name") || true
	[ "$ways_out" = wan ] || is_true "$zone.masq" ||
		fail "the internet is reached by $device, which is in no wan zone, so guests have no way out. If it is" \
			"this router's uplink, put it in a zone with masquerading under Network, Firewall. $bridged"
	if is_true dhcp.odhcpd.maindhcp; then require_service odhcpd odhcpd; else require_service dnsmasq dnsmasq; fi

	# The line under a VPN, a second line, and IPv6, which may have a tunnel and a zone of its own.
	others=$({ ip -4 route show; ip -6 route show; } 2>/dev/null | grep -E '^(default|2000::/3|::/1) ' | devices_of_routes)
	for device in $others; do
		zone=$(zone_of "$device")
		name=$(config -q get "$zone.name") || continue
		has_word "$name" "$ways_out" || has_word lan "$name $(config -q get "$zone.network")" ||
			ways_out="$ways_out $name"
	done
}
