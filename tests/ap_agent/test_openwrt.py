"""The package's scripts and the systemd units. Nothing here has OpenWrt's own uci, ubus or procd."""

import os
import re
import subprocess

import pytest

from ap_agent.radio.control import QOS_MAP
from tests.ap_agent.router import put, stand_in
from tests.support.system import ROOT, program

FILES = ROOT / "deploy/openwrt/files"
WIRELESS = """wireless.radio0=wifi-device
wireless.radio0.band=2g
wireless.radio1=wifi-device
wireless.radio1.band=6g
wireless.radio2=wifi-device
wireless.radio2.disabled=1
wireless.home=wifi-iface
wireless.home.device=radio0
"""
OWNERS = {
    "network": "network.lan=interface\nnetwork.lan.ip6assign=64\n",
    "wireless": WIRELESS,
    "dhcp": "dhcp.lan=dhcp\n",
    "firewall": "".join(f"firewall.{name}=zone\nfirewall.{name}.name={name}\n" for name in ("lan", "wan")),
    "airlease": "airlease.main=agent\n",
}
# Its files hold what `uci show` would print, and it writes them at once.
UCI = r"""folder=$2; shift 2; [ "$1" != -q ] || shift
file=$folder/${2%%.*}
case $1 in
show) cat "$file" ;;
get) sed -n "s/^$2=//p" "$file" | grep . ;;
set | add_list) printf '%s\n' "$2" >>"$file" ;;
delete) sed -i "/^$2[.=]/d" "$file" ;;
changes) cat "$folder/../unsaved" 2>/dev/null || true ;;
esac"""
# Like the stock hostapd, it loses the whole radio to an option that it does not know.
UBUS = r"""cd "$UCI_CONFIG_DIR/.."
case $1 in
list) echo hostapd; echo hostapd.phy0-ap0 ;;
-v) [ ! -e full-wpad ] || [ -e stale ] || echo "bss_transition_request $(cat mbo)" ;;
call) [ -e full-wpad -a ! -e stale ] || ! grep -Eq 'bss_transition|auth_server' config/wireless || exit 4
      [ ! -e full-wpad -o ! -e full-wpad-fails ] || exit 4
      [ ! -e "fails-$2" ] || ! grep -q airlease config/wireless || exit 4
      echo '"status": "ENABLED",' ;;
esac"""

SERVICE = r"""#!/bin/sh
cd "$UCI_CONFIG_DIR/.."
case ${0##*/}/$1 in
*/enabled) [ ! -e "disabled-${0##*/}" ] ;;
*/running) [ -e running ] ;;
wpad/restart) rm -f stale; echo "wpad restart" >>calls ;;
*) echo "${0##*/} $1" >>calls
   [ "${0##*/}" != network ] || grep -c ^network.airlease.ip6assign config/network >>prefixes
   echo "udhcpc: no lease, failing" >&2; [ ! -e "refuses-${0##*/}" ] ;;
esac
"""
# A wpad that is installed does not run until it is restarted.
OPKG = r"""root=$UCI_CONFIG_DIR/..
case $1 in
list-installed) echo 'hostapd-common - 1'; echo 'wpad-basic-openssl - 1' ;;
download) shift; [ -e "$root/offline" ] || for name; do touch "${name}_1_mips.ipk"; done ;;
remove) echo "opkg $*" >>"$root/calls"; rm -f "$root/full-wpad" ;;
install) ls "$3/$4"_* "$3/$5"_* && echo "opkg install $4 $5" >>"$root/calls"
         case $5 in *basic*) ;; *) touch "$root/full-wpad" "$root/stale" ;; esac ;;
esac"""
# The stand-ins for these print the file that is named after their arguments.
OUTPUTS = {
    "ip -4 route get 1.1.1.1": "1.1.1.1 via 192.0.2.1 dev eth0 src 192.0.2.2 uid 0\n    cache",
    "ip -4 route show": "default via 192.0.2.1 dev eth0 src 192.0.2.2\n192.168.1.0/24 dev br-lan scope link",
    "fw4 -q zone lan": "br-lan",
    "fw4 -q zone wan": "eth0",
    "free ": "total used free shared buff/cache available\nMem: 121000 40000 50000 200 31000 48000",
    "df ": "Filesystem 1024-blocks Used Available\noverlayfs:/overlay 20000 4000 16000 20% /",
}
PASSPOINT = ("passpoint", "Operator WiFi", "wifi.example.net")


class OpenWrt:
    def __init__(self, root, monkeypatch):
        self.root = root
        for package, settings in OWNERS.items():
            put(root, f"config/{package}", settings)
        for command, output in OUTPUTS.items():
            self.prints(command, output)
        for service in ("network", "firewall", "dnsmasq", "airlease", "wpad"):
            put(root, f"init.d/{service}", SERVICE)
            (root / "init.d" / service).chmod(0o755)
        programs = {"uci": UCI, "ubus": UBUS, "sleep": "", "hostapd": ""}
        programs |= {name: f"[ ! -e {root}/no-{name} ]" for name in ("wg", "modprobe")}
        programs |= {name: f'cat "{root}/outputs/{name} $*"' for name in ("ip", "fw4")}
        programs |= {name: f'cat "{root}/outputs/{name} "' for name in ("free", "df", "mount")}
        programs |= {"opkg": OPKG, "wifi": ""}
        for name, script in programs.items():
            stand_in(monkeypatch, root, name, script)
        self.builds_in_mbo(False)
        self.original = self.config()

    def builds_in_mbo(self, installed, running=None):
        put(self.root, "mbo", "mbo_reason" * (installed if running is None else running))
        script = f"#!/bin/sh\n# {'mbo_cell_data_conn_pref' * installed}\n[ -e {self.root}/full-wpad ]"
        put(self.root, "bin/hostapd", script)

    def prints(self, command, output):
        put(self.root, f"outputs/{command}", f"{output}\n")

    def has(self, *settings):
        """Add to what the owner had before any set-up."""
        for setting in settings:
            with (self.root / "config" / setting.partition(".")[0]).open("a") as file:
                print(setting, file=file)
        self.original = self.config()

    def calls(self):
        return (self.root / "calls").read_text().splitlines() if (self.root / "calls").exists() else []

    def refuses(self, *arguments):
        """The one line of a refusal that changed nothing."""
        done = self.setup(*arguments)
        assert (done.returncode, self.config(), self.calls()) == (1, self.original, [])
        [line] = done.stderr.splitlines()
        return line

    def config(self):
        return "".join((self.root / "config" / package).read_text() for package in OWNERS)

    def section(self, name):
        lines = (line.removeprefix(f"{name}.") for line in self.config().splitlines() if f"{name}." in line)
        return dict(line.split("=", 1) for line in lines)

    def setup(self, *arguments, secret="a passphrase\n"):
        place = {"UCI_CONFIG_DIR": str(self.root / "config"), "AIRLEASE_PATIENCE_SECONDS": "4"}
        place["TMPDIR"] = str(self.root)
        command = [FILES / "airlease-setup", *arguments]
        return subprocess.run(
            command,
            input=secret,
            env=os.environ | place,
            capture_output=True,
            text=True,
            start_new_session=True,
        )


@pytest.fixture
def router(tmp_path, monkeypatch):
    return OpenWrt(tmp_path, monkeypatch)


def test_each_enabled_radio_gets_a_shut_isolated_bss_and_removal_undoes_it(router):
    ssid = 'Op\'s $(reboot) `x`; "WiFi"'
    assert router.setup("psk", ssid).returncode == 0
    lines = router.config().splitlines()
    for option in (f"ssid={ssid}", "macfilter=allow", "isolate=1", "key=a passphrase", "encryption=psk2"):
        assert f"wireless.airlease0.{option}" in lines
    assert "wireless.airlease1.encryption=sae" in lines and "airlease2" not in router.config()
    assert "bss_transition" not in router.config()
    assert router.setup("remove").returncode == 0
    assert router.config() == router.original


def test_802_11v_and_802_1x_are_set_only_where_hostapd_has_them(router):
    assert "needs the full wpad" in router.setup("radius", "Leased", "radius.example.org").stderr
    assert router.config() == router.original
    put(router.root, "full-wpad", "")
    assert router.setup("radius", "Leased", "radius.example.org").returncode == 0
    assert (
        "wireless.airlease0.bss_transition=1" in router.config() and "recognise=identity" in router.config()
    )


@pytest.mark.parametrize("bss", ["phy0-ap0", "airlease1"])
def test_a_change_that_leaves_any_bss_down_is_rolled_back(router, bss):
    put(router.root, f"fails-hostapd.{bss}", "")
    done = router.setup("psk", "Leased")
    assert done.returncode == 1 and bss in done.stderr
    assert router.config() == router.original
    assert router.calls()[-4:] == ["network reload", "firewall reload", "dnsmasq reload", "airlease start"]


def test_what_services_print_is_shown_only_if_one_fails(router):
    assert router.setup("psk", "Leased").stderr == router.setup("remove").stderr == ""
    put(router.root, "refuses-dnsmasq", "")
    assert "udhcpc: no lease" in router.setup("psk", "Leased").stderr


def test_with_no_ssid_there_is_nothing_to_remove_or_to_refuse(router):
    put(router.root, "unsaved", "network.lan.ipaddr='10.0.0.1'")
    assert router.setup("remove").returncode == 0 and not router.calls()


def test_guests_are_in_the_background_class(router):
    assert router.setup("psk", "Leased").returncode == 0
    assert router.section("wireless.airlease0")["iw_qos_map_set"] == QOS_MAP


@pytest.mark.parametrize(("installed", "running"), [(True, True), (True, False), (False, True)])
def test_mbo_is_on_with_protected_frames_only_where_hostapd_has_it(full_router, installed, running):
    full_router.builds_in_mbo(installed, running)
    assert full_router.setup("psk", "Leased").returncode == 0
    wpa2, wpa3 = (full_router.section(f"wireless.airlease{n}") for n in (0, 1))
    on = "1" if installed and running else None
    assert (wpa2.get("mbo"), wpa2.get("ieee80211w"), wpa3.get("mbo")) == (on, on, on)
    assert "ieee80211w" not in wpa3


@pytest.mark.parametrize(
    ("ssid", "secret", "complaint"),
    [
        ("x" * 33, "long enough", "32 bytes"),
        ("a\nb", "long enough", "control character"),
        ("Leased", "short", "8 to 63"),
    ],
)
def test_bad_input_changes_nothing(router, ssid, secret, complaint):
    assert complaint in router.setup("psk", ssid, secret=secret).stderr
    assert router.config() == router.original and not (router.root / "calls").exists()


def test_the_owners_unsaved_changes_are_not_committed_along(router):
    put(router.root, "unsaved", "network.lan.ipaddr='10.0.0.1'")
    assert "unsaved" in router.refuses("psk", "Leased")
    assert router.refuses("check").endswith("uci revert network")


def test_check_passes_in_silence_and_changes_nothing(router):
    done = router.setup("check")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert router.config() == router.original and not router.calls()


def test_check_wants_memory_unless_the_agent_has_it_already(router):
    router.prints("free ", "Mem: 57000 30000 14000 200 13000 12000")
    assert "too little memory: 12 MB" in router.refuses("check")
    put(router.root, "running", "")
    assert router.setup("check").returncode == 0


@pytest.mark.parametrize("command", [("check",), ("psk", "Leased")])
def test_nothing_is_written_to_a_full_flash(router, command):
    router.prints("df ", "Filesystem\noverlayfs:/overlay 20000 19900 100 99% /")
    assert "too little flash: 102 kB" in router.refuses(*command)


@pytest.mark.parametrize("off", ["1", "true", "yes", "on", "enabled"])
@pytest.mark.parametrize("section", ["radio1", "default_radio1"])
def test_a_radio_that_the_owner_left_off_stays_off(router, section, off):
    router.has("wireless.default_radio1=wifi-iface", "wireless.default_radio1.device=radio1")
    router.has(f"wireless.{section}.disabled={off}")
    assert router.setup("psk", "Leased").returncode == 0
    assert router.section("wireless.airlease0")["device"] == "radio0" and "airlease1" not in router.config()


def test_one_enabled_interface_is_enough_even_if_it_spans_radios(router):
    router.has("wireless.old=wifi-iface", "wireless.old.device=radio1", "wireless.old.disabled=1")
    router.has("wireless.mlo=wifi-iface", "wireless.mlo.device=radio0 radio1", "wireless.mlo.disabled=false")
    assert router.setup("psk", "Leased").returncode == 0
    assert router.section("wireless.airlease1")["device"] == "radio1"


def test_with_no_radio_the_refusal_says_how_to_enable_one(router):
    router.has("wireless.home.disabled=1", "wireless.radio1.disabled=1")
    assert "uci set 'wireless.home.disabled=0'; uci commit wireless; wifi" in router.refuses("check")
    assert "no radio is enabled" in router.refuses("psk", "Leased")


def test_guests_get_dhcp_and_only_a_prefix_that_is_left_over(router):
    assert router.setup("psk", "Leased").returncode == 0
    assert router.section("dhcp.airlease")["dhcpv4"] == "server"
    assert router.section("network.airlease").items() >= {("ip6assign", "64"), ("ip6weight", "-1")}
    # netifd gives none to an interface that asks for it in the reload that makes it.
    assert (router.root / "prefixes").read_text().split() == ["0", "1"]
    put(router.root, "config/network", "network.lan=interface\n")
    assert router.setup("psk", "Leased").returncode == 0
    assert "ip6assign" not in router.config()


@pytest.mark.parametrize("command", [("psk", "Leased"), ("radius", "Leased", "192.0.2.1")])
@pytest.mark.parametrize("firewall", ["stock", "no wan zone", "off"])
def test_a_bridged_ap_is_refused_without_a_gateway(full_router, command, firewall):
    full_router.prints("ip -4 route get 1.1.1.1", "1.1.1.1 via 192.168.1.1 dev br-lan src 192.168.1.2")
    if firewall == "no wan zone":
        put(full_router.root, "config/firewall", "")
        full_router.has("firewall.lan=zone", "firewall.lan.name=lan")
    elif firewall == "off":
        put(full_router.root, "disabled-firewall", "")
    assert "no way out" in (line := full_router.refuses(*command)) and "airlease-setup passpoint" in line


def test_a_router_with_no_route_or_no_dhcp_server_is_refused(router):
    put(router.root, "disabled-dnsmasq", "")
    assert router.refuses("psk", "Leased").endswith("service dnsmasq enable; service dnsmasq start")
    router.prints("ip -4 route get 1.1.1.1", "")
    assert "no route to the internet" in router.refuses("psk", "Leased")


def test_guests_leave_by_the_zones_that_have_the_routes_whatever_their_names(router):
    router.has("firewall.a=zone", "firewall.a.name=vpn", "firewall.a.masq=yes")
    router.has("firewall.b=zone", "firewall.b.name=he")
    router.prints("fw4 -q zone vpn", "tun*")
    router.prints("fw4 -q zone he", "6in4-he")
    router.prints("ip -4 route get 1.1.1.1", "1.1.1.1 via 10.8.0.1 dev tun0 src 10.8.0.2")
    router.prints(
        "ip -6 route show", "default from 2001:db8::/48 dev 6in4-he\ndefault via fe80::1 dev br-lan"
    )
    assert router.setup("psk", "Leased").returncode == 0
    assert re.findall(r"\.dest=(.*)", router.config()) == ["vpn", "wan", "he"]
    assert router.setup("remove").returncode == 0 and router.config() == router.original


@pytest.mark.parametrize("command", [("radius", "Leased", "192.0.2.1"), PASSPOINT])
def test_a_full_wpad_that_is_installed_but_not_running_changes_nothing(full_router, command):
    put(full_router.root, "stale", "")
    assert "Restart wpad" in full_router.refuses(*command)
    assert full_router.setup("wpad").returncode == 0
    assert full_router.calls()[0] == "wpad restart"
    assert full_router.setup(*command).returncode == 0


def test_the_wpad_swap_keeps_the_tls_library_and_gives_the_ssid_802_11v(router):
    assert "airlease-setup wpad" in router.setup("psk", "Leased").stdout
    assert router.setup("wpad").returncode == 0
    assert [call for call in router.calls() if "wpad" in call] == [
        "opkg remove --force-depends wpad-basic-openssl",
        "opkg install hostapd-common wpad-openssl",
        "wpad restart",
    ]
    assert router.section("wireless.airlease0")["bss_transition"] == "1"


def test_the_wpad_swap_removes_nothing_before_both_are_downloaded(router):
    put(router.root, "offline", "")
    assert "nothing changed" in router.refuses("wpad")


def test_a_full_wpad_that_does_not_come_up_is_swapped_back(router):
    put(router.root, "full-wpad-fails", "")
    done = router.setup("wpad")
    assert done.returncode == 1 and "wpad-basic-openssl is back" in done.stderr
    assert not (router.root / "full-wpad").exists() and router.calls()[-1] == "wpad restart"


def test_the_wpad_swap_outlives_the_session(router):
    put(router.root, "bin/wifi", "#!/bin/sh\nkill -HUP 0\n")  # Set-up has a session of its own here.
    assert "full wpad is running" in router.setup("wpad").stdout


@pytest.mark.parametrize("command", [("psk", "Leased"), PASSPOINT])
def test_after_an_upgrade_to_the_basic_wpad_no_setting_takes_the_radio_down(full_router, command):
    def boot():
        script = f'uci() {{ [ "$1" != -q ] || shift; command uci -c config "$@"; }}; . {FILES}/after-upgrade'
        assert subprocess.run(["sh", "-c", script], cwd=full_router.root).returncode == 1  # So it is kept.

    full_router.builds_in_mbo(True)
    assert full_router.setup(*command).returncode == 0
    before = full_router.config()
    boot()
    assert full_router.config() == before
    full_router.builds_in_mbo(False)
    boot()
    assert "mbo" not in full_router.config() and "bss_transition" in full_router.config()
    full_router.builds_in_mbo(True)
    (full_router.root / "full-wpad").unlink()
    boot()
    assert "bss_transition" not in full_router.config()
    assert ("disabled" in full_router.section("wireless.airlease1")) == (command == PASSPOINT)
    put(full_router.root, "full-wpad", "")
    assert full_router.setup("wpad").returncode == 0
    assert set(full_router.config().splitlines()) == set(before.splitlines())


@pytest.fixture
def full_router(router):
    put(router.root, "full-wpad", "")
    return router


def test_passpoint_sets_what_the_hostapd_example_does(full_router):
    assert full_router.setup(*PASSPOINT, "001,01", secret="").returncode == 0
    lines = (ROOT / "deploy/hostapd-passpoint.conf").read_text().splitlines()
    example = dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))
    names = {name: name for name in ("ssid", "hs20", "ieee80211w", "bss_transition")}
    names |= {f"iw_{name}": name for name in ("access_network_type", "internet", "domain_name", "nai_realm")}
    names |= {"iw_enabled": "interworking", "auth_cache": "okc", "request_cui": "radius_request_cui"}
    for kind in ("auth", "acct"):
        names[f"{kind}_server"] = f"{kind}_server_addr"
        names[f"{kind}_port"] = f"{kind}_server_port"
        names[f"{kind}_secret"] = f"{kind}_server_shared_secret"
    bss = full_router.section("wireless.airlease0")
    assert {name: bss[option] for option, name in names.items()}.items() <= example.items()
    assert bss["hostapd_bss_options"] in lines
    assert (bss["encryption"], bss["macfilter"], bss["disable_dgaf"]) == ("wpa2", "allow", "0")
    six_gigahertz = full_router.section("wireless.airlease1")
    assert six_gigahertz["encryption"] == "wpa3" and "ieee80211w" not in six_gigahertz


def test_passpoint_fills_the_options_that_openwrt_would_write_empty(full_router):
    assert full_router.setup(*PASSPOINT).returncode == 0
    bss = full_router.section("wireless.airlease0")
    assert bss["iw_venue_name"] == bss["hs20_oper_friendly_name"] == "eng:Operator WiFi"
    assert bss["iw_venue_url"] == "0:"


@pytest.mark.parametrize(
    ("carriers", "option"), [((), None), (("001,01", "310,410"), "anqp_3gpp_cell_net=001,01;310,410")]
)
def test_passpoint_takes_any_number_of_carriers(full_router, carriers, option):
    assert full_router.setup(*PASSPOINT, *carriers).returncode == 0
    assert full_router.section("wireless.airlease0").get("hostapd_bss_options") == option


def test_passpoint_advertises_each_roaming_consortium(full_router):
    assert full_router.setup(*PASSPOINT, "5a03ba0000", "001,01", "004096").returncode == 0
    assert re.findall(r"airlease0.hostapd_bss_options=(.*)", full_router.config()) == [
        "anqp_3gpp_cell_net=001,01",
        "roaming_consortium=5a03ba0000",
        "roaming_consortium=004096",
    ]


def test_passpoint_guests_reach_only_the_relay_and_the_tunnel(full_router):
    assert full_router.setup(*PASSPOINT).returncode == 0
    section = full_router.section
    assert section("network.airlease") == {"device": "br-airlease", "proto": "none"}
    assert section("network.airlease_bridge").items() >= {("macaddr", "02:a1:00:00:00:01"), ("ipv6", "0")}
    assert section("firewall.airlease_wg")["device"] == "wg-airlease"
    assert section("firewall.airlease")["input"] == section("firewall.airlease_wg")["input"] == "REJECT"
    lines = full_router.config().splitlines()
    rules = [section(line.removesuffix("=rule")) for line in lines if line.endswith("=rule")]
    assert [(rule["proto"], rule.get("dest") or rule["dest_port"], rule["target"]) for rule in rules] == [
        ("udp", "6767", "ACCEPT"),
        ("all", "airlease_wg", "ACCEPT"),
        ("all", "*", "REJECT"),
    ]
    assert section("firewall.airlease_in") == {"src": "airlease_wg", "dest": "airlease"}
    assert not any(word in full_router.config() for word in ("dest=wan", "masq", "dhcp.airlease"))


@pytest.mark.parametrize("after", [("remove",), ("psk", "Leased"), ("radius", "Leased", "192.0.2.1")])
def test_every_other_mode_ends_the_tunnel(full_router, after):
    assert full_router.setup(*PASSPOINT).returncode == 0
    assert full_router.section("airlease.main").items() >= {("tunnel", "1"), ("recognise", "identity")}
    assert full_router.setup(*after).returncode == 0
    assert not any(word in full_router.config() for word in ("tunnel", "airlease_wg", "hs20", "macaddr"))


@pytest.mark.parametrize("installed", [True, False])
def test_passpoint_starts_no_service_that_a_bridged_ap_does_without(full_router, installed):
    for service, package in (("firewall", "firewall"), ("dnsmasq", "dhcp")):
        put(full_router.root, f"disabled-{service}", "")
        if not installed:
            (full_router.root / "init.d" / service).unlink()
            (full_router.root / "config" / package).unlink()
    done = full_router.setup(*PASSPOINT)
    assert done.returncode == 0 and "The firewall is off" in done.stdout
    assert full_router.setup("remove").returncode == 0
    calls = (full_router.root / "calls").read_text().splitlines()
    assert {call for call in calls if call.endswith("reload")} == {"network reload"}


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((), "usage"),
        *(((realm,), "domain name") for realm in ("", "wifi", "a@b.net", "a.net,13", "-a.net", "A.net")),
        ((("a" * 60 + ".") * 5 + "net",), "domain name"),
        (("a.net\nhs20=0",), "control character"),
        (("a.net", "001,01\nhs20=0"), "control character"),
        *((("a.net", "001,01", carrier), "MCC,MNC") for carrier in ("", "00101", "01,01", "001,0001")),
    ],
)
def test_a_bad_realm_or_carrier_changes_nothing(full_router, arguments, complaint):
    done = full_router.setup("passpoint", "Leased", *arguments)
    assert done.returncode != 0 and complaint in done.stderr
    assert full_router.config() == full_router.original and not (full_router.root / "calls").exists()


@pytest.mark.parametrize(
    ("files", "remedy"),
    [
        ((), "wpad-mbedtls"),
        (("full-wpad", "no-wg"), "wireguard-tools"),
        (("full-wpad", "no-modprobe"), "kmod-wireguard"),
    ],
)
def test_passpoint_names_the_package_that_is_missing(router, files, remedy):
    for file in files:
        put(router.root, file, "")
    assert remedy in router.setup(*PASSPOINT).stderr
    assert router.config() == router.original and not (router.root / "calls").exists()


def test_the_shell_scripts_pass_shellcheck():
    scripts = [file for file in FILES.iterdir() if file.name != "airlease.config"]
    scripts += [ROOT / "tests/lab" / name for name in ("run", "init", "topology.sh")]
    done = subprocess.run([program("shellcheck", "shellcheck"), *scripts], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("unit", ["airlease.service", "airlease-agent.service", "airlease-gateway.service"])
def test_the_units_verify_and_are_hardened(unit):
    analyze, file = program("systemd-analyze", "systemd"), ROOT / "systemd" / unit
    verified = subprocess.run([analyze, "verify", file], capture_output=True, text=True)
    assert verified.returncode == 0 and unit not in verified.stderr
    exposure = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=25", file], capture_output=True
    )
    assert exposure.returncode == 0
