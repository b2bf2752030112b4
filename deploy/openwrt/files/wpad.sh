# shellcheck shell=dash disable=SC2154 # airlease-setup sets the variables.
# Part of airlease-setup: telling the full wpad from the basic one, and swapping them.

WPAD_LOG=${TMPDIR:-/tmp}/airlease-wpad.log

full_wpad_is_installed() { hostapd -veap 2>/dev/null; }

# running_wpad_knows WORD, among its methods and their arguments.
running_wpad_knows() {
	local name
	for name in $(hostapd_interfaces); do
		if ubus -v list "hostapd.$name" 2>/dev/null | grep -q "$1"; then return 0; fi
	done
	return 1
}

# Installing a wpad does not restart it, so ask the daemon. Only the full build has 802.11v.
full_wpad_is_running() { running_wpad_knows bss_transition_request; }

# Both: the one that runs reads the settings now, and the one that is installed after a reboot.
has_full_wpad() { full_wpad_is_installed && full_wpad_is_running; }

# `hostapd -v` knows no name for MBO, so this looks in the program for one of its settings.
has_mbo() { grep -q mbo_cell_data_conn_pref "$(command -v hostapd)" && running_wpad_knows mbo_reason; }

# require_full_wpad FEATURE
require_full_wpad() {
	full_wpad_is_installed ||
		fail "$1 needs the full wpad, such as wpad-mbedtls. Your WiFi restarts once when you run: airlease-setup wpad"
	# With no BSS there is no daemon to ask, and none to take down.
	[ -z "$(hostapd_interfaces)" ] || full_wpad_is_running ||
		fail "the full wpad is installed, but the basic one still runs. Restart wpad, and so your WiFi, with:" \
			"airlease-setup wpad"
}

installed_packages() {
	if uses_apk; then apk info; else opkg list-installed | cut -d ' ' -f 1; fi
}

# fetch_wpads BASIC FULL, so that going back needs no network, which may itself be wireless.
fetch_wpads() {
	if uses_apk; then
		apk update && apk fetch "$1" "$2"
	else
		opkg update && opkg download "$1" "$2" hostapd-common && [ "$(find . -name '*.ipk' | wc -l)" -ge 3 ]
	fi
}

# replace_wpad OLD NEW
replace_wpad() (
	set +f
	if uses_apk; then
		# One transaction. The second command only forgets the exclusion.
		apk add "$2" "!$1" || apk add --no-network --allow-untrusted "./$2"-[0-9]*.apk "!$1" || return 1
		apk del "$1"
	else
		opkg remove --force-depends "$1"
		# A wpad needs the hostapd-common of its own version. By name: opkg can crash on a file that it also lists.
		opkg install --cache "$PWD" hostapd-common "$2"
	fi
)

restart_wpad() { "$INIT/wpad" restart && wifi && await_every_bss; }

# The packages' output goes to a file: a session over WiFi may end half way, and the swap must not.
swap_wpad() {
	local basic full folder
	! has_full_wpad || return 0
	echo "Your WiFi will restart. If that ends this session, the swap goes on, and logs to $WPAD_LOG."
	if full_wpad_is_installed; then
		restart_wpad >"$WPAD_LOG" 2>&1 || fail "the WiFi did not come back; logread -e hostapd says why"
		return 0
	fi
	basic=$(installed_packages | grep -E '^wpad-(basic|mini)') ||
		fail "no basic wpad is installed to replace. Remove your hostapd package, and run: $(install_command wpad-mbedtls)"
	case $basic in wpad-basic-*) full=wpad-${basic#wpad-basic-} ;; *) full=wpad-mbedtls ;; esac
	# The basic one is in the image, so removing it frees nothing.
	require_flash 2000 "$CONFIG"
	folder=$(mktemp -d)
	(
		cd "$folder" || exit 1
		fetch_wpads "$basic" "$full" >&3 2>&3 || fail "$full could not be downloaded, so nothing changed. See $WPAD_LOG"
		{ replace_wpad "$basic" "$full" && full_wpad_is_installed && restart_wpad; } >&3 2>&3 && exit 0
		{ replace_wpad "$full" "$basic" && restart_wpad; } >&3 2>&3 ||
			fail "neither wpad came up. See $WPAD_LOG. Connect by cable, and run: $(install_command "$basic")"
		fail "$full did not come up, so $basic is back. See $WPAD_LOG"
	) 3>"$WPAD_LOG" </dev/null || { rm -r "$folder" && exit 1; }
	rm -r "$folder"
}
