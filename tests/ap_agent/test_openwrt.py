"""The package's scripts and the systemd units. Nothing here has OpenWrt's own uci, ubus or procd."""

import os
import subprocess

import pytest

from tests.ap_agent.router import put, stand_in
from tests.support.system import ROOT, program

FILES = ROOT / "deploy/openwrt/files"
PACKAGES = ("network", "wireless", "dhcp", "firewall", "airlease")
WIRELESS = """wireless.radio0=wifi-device
wireless.radio0.band=2g
wireless.radio1=wifi-device
wireless.radio1.band=6g
wireless.radio2=wifi-device
wireless.radio2.disabled=1
wireless.home=wifi-iface
"""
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
-v) [ ! -e full-wpad ] || echo '"bss_transition_request":{}' ;;
call) [ -e full-wpad ] || ! grep -q bss_transition config/wireless || exit 4
      [ ! -e "fails-$2" ] || ! grep -q airlease config/wireless || exit 4
      echo '"status": "ENABLED",' ;;
esac"""


class OpenWrt:
    def __init__(self, root, monkeypatch):
        self.root = root
        for package in PACKAGES:
            put(root, f"config/{package}", WIRELESS if package == "wireless" else f"{package}.main=owners\n")
        for service in ("network", "airlease"):
            put(root, f"init.d/{service}", f'#!/bin/sh\necho "{service} $1" >>{root}/calls\n')
            (root / "init.d" / service).chmod(0o755)
        programs = {"uci": UCI, "ubus": UBUS, "sleep": "", "hostapd": f"[ -e {root}/full-wpad ]"}
        for name, script in programs.items():
            stand_in(monkeypatch, root, name, script)
        self.original = self.config()

    def config(self):
        return "".join((self.root / "config" / package).read_text() for package in PACKAGES)

    def setup(self, *arguments, secret="a passphrase\n"):
        place = {"UCI_CONFIG_DIR": str(self.root / "config"), "AIRLEASE_PATIENCE_SECONDS": "4"}
        command = [FILES / "airlease-setup", *arguments]
        return subprocess.run(command, input=secret, env=os.environ | place, capture_output=True, text=True)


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
    assert (router.root / "calls").read_text().count("network reload") == 2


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
    assert "unsaved" in router.setup("psk", "Leased").stderr
    assert router.config() == router.original


def test_the_shell_scripts_pass_shellcheck():
    scripts = [FILES / name for name in ("airlease-setup", "airlease.init", "ntp.hotplug")]
    scripts += [ROOT / "tests/lab" / name for name in ("run", "init", "topology.sh")]
    done = subprocess.run([program("shellcheck", "shellcheck"), *scripts], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("unit", ["airlease.service", "airlease-agent.service"])
def test_the_units_verify_and_are_hardened(unit):
    analyze, file = program("systemd-analyze", "systemd"), ROOT / "systemd" / unit
    verified = subprocess.run([analyze, "verify", file], capture_output=True, text=True)
    assert verified.returncode == 0 and unit not in verified.stderr
    exposure = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=25", file], capture_output=True
    )
    assert exposure.returncode == 0
