"""`airlease-agent join` against a real controller. `uci` and `airlease-setup` only take notes here."""

import os
import pty
import re
import subprocess
import sys
import tomllib

import pytest

from ap_agent import enrolment
from ap_agent.config import model
from ap_agent.join import debian, openwrt
from ap_agent.protocol import Credentials, ProtocolError, Ssid, decode, encode
from controller.files import InputError
from controller.settings import parse_settings
from tests.ap_agent.router import put, stand_in
from tests.support.secure import SecureMarket
from tests.support.system import ROOT, program

SSID = "Café $(reboot) 'WiFi'"
PASSPOINT = Ssid("Operator WiFi", "passpoint", realm="wifi.example.net", carriers="001,01")
ROAMING = Ssid("Operator WiFi", "passpoint", realm="a.net", roaming_consortiums="5a03ba0000;004096")
ANSWERS = ("--price", "0,05", "--down-mbps", "100", "--up-mbps", "20")


@pytest.fixture
def market(tmp_path, controllers):
    ssid = {"name": SSID, "security": "psk", "passphrase": 'open "sesame"'}
    market = SecureMarket(tmp_path, controllers, ssid=ssid)
    yield market
    market.broker.stop()


def join(file, *words, **streams):
    command = [sys.executable, "-m", "ap_agent", "join", *words, "--config", file]
    streams = streams or {"stdin": subprocess.DEVNULL}
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **streams)
    assert "Traceback" not in done.stdout
    return done.returncode, done.stdout


def test_on_debian_it_asks_writes_the_settings_and_says_what_is_left(market, tmp_path, monkeypatch):
    file, token = tmp_path / "agent.toml", market.token("flat-12")
    file.write_text(f'state_folder = "{tmp_path}/state"  # mine\nrun_folder = "{tmp_path}/run"\n')
    assert join(file, token) == (2, "airlease-agent: price_per_hour: must be given, with --price\n")
    assert join(file, token, "--price", "lots")[0] == 2
    assert "needs the operator's token" in join(file, *ANSWERS)[1]
    assert not (tmp_path / "state").exists()

    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"5 cents\n0,05\n100\n20\n")
    status, output = join(file, token, stdin=terminal)
    os.close(keyboard), os.close(terminal)
    assert status == 0 and "must be a number, with no unit" in output
    assert f"\nssid={SSID}\n" in output and '\nwpa_passphrase=open "sesame"\n' in output
    assert re.search(r"(?m)^ok +broker .* with TLS", output) and re.search(r"(?m)^FAIL +bridge", output)
    config = model.load(file)
    assert (config.settings.ap, config.settings.price_per_hour) == ("flat-12", 0.05)
    assert config.settings.currency == market.controller.settings.market.currency
    assert (config.router.interfaces, config.router.up_mbps) == (("lease0",), 20)
    assert "# mine" in file.read_text()

    status, output = join(file, "--price", "0.07")
    assert status == 0 and "\nsystemctl restart dnsmasq hostapd airlease-agent\n" in output
    assert model.load(file).settings.price_per_hour == 0.07

    stand_in(monkeypatch, tmp_path, "iw", f"cat {tmp_path}/iw")
    put(tmp_path, "iw", "phy#0\n\tInterface wlan0\n\t\tssid Caf\\xc3\\xa9 $(reboot) 'WiFi'\n")
    assert "is also one of your own" in join(file)[1]


def test_on_openwrt_a_failed_set_up_changes_nothing_and_the_token_works_again(market, tmp_path, monkeypatch):
    file, token = tmp_path / "airlease", market.token("flat-12")
    folders = f"option state_folder '{tmp_path}/state'\noption run_folder '{tmp_path}/run'"
    file.write_bytes(before := f"config agent 'main'\n{folders}\n# Pr\xe9is\n".encode("cp1252"))
    uci = f"""[ "$3" != set ] || echo "$4" | sed "s/.*main.\\(.*\\)=\\(.*\\)/option \\1 '\\2'/" >>{file}"""
    stand_in(monkeypatch, tmp_path, "uci", uci)

    stand_in(monkeypatch, tmp_path, "airlease-setup", "echo too little flash >&2; exit 1")
    assert "too little flash\nairlease-agent: nothing has changed" in join(file, token, *ANSWERS)[1]
    assert not (tmp_path / "state").exists()

    stand_in(monkeypatch, tmp_path, "airlease-setup", '[ "$1" = check ]')
    assert join(file, token, *ANSWERS)[0] == 1
    assert file.read_bytes() == before

    agent = f"{sys.executable} -m ap_agent run --config {file} >/dev/null 2>&1 & echo $! >{tmp_path}/pid"
    notes = (
        f"{{ printf '%s\\n' \"$@\"; cat; }} >{tmp_path}/asked; echo \"list interfaces 'airlease0'\" >>{file}"
    )
    stand_in(monkeypatch, tmp_path, "airlease-setup", f'[ "$1" = check ] && exit; {notes}; {agent}')
    for name in ("nft", "tc", "ip"):
        stand_in(monkeypatch, tmp_path, name, "")
    try:
        status, output = join(file, "-", *ANSWERS, input=f"{token}\n")
    finally:
        os.kill(int((tmp_path / "pid").read_text()), 9)
    assert (tmp_path / "asked").read_text() == f'psk\n{SSID}\nopen "sesame"\n'
    assert re.search(r"(?m)^ok +broker", output)
    assert status == 1 and "there is no bridge named br-airlease" in output
    assert model.load(file).settings.price_per_hour == 0.05
    with pytest.raises(enrolment.EnrolmentError, match="refused"):
        enrolment.enrol(token, tmp_path / "state/identity")


def test_the_printed_passpoint_settings_are_the_shipped_ones():
    shipped = re.findall(r"(?m)^\w+=.*", (ROOT / "deploy/hostapd-passpoint.conf").read_text())
    radio = ("interface", "hw_mode", "channel", "ieee80211n", "bss")
    printed = debian.hostapd(PASSPOINT, "lease0", model.Router()).splitlines()
    assert {line for line in printed if line.split("=")[0] not in radio} == {
        line for line in shipped if line.split("=")[0] not in radio
    }


@pytest.mark.parametrize(
    "ssid",
    [PASSPOINT, ROAMING, Ssid(SSID, "psk", "pass # phrase"), Ssid("x", "radius", "s3cret", "2001:db8::1")],
)
def test_hostapd_reads_the_printed_settings(ssid, tmp_path):
    radio = "driver=none\ninterface=unused0\nssid=home\nhw_mode=g\nchannel=6\n"
    printed = debian.hostapd(ssid, "lease0", model.Router(hostapd_folder=tmp_path))
    # A last line that it refuses keeps it from starting.
    (tmp_path / "hostapd.conf").write_text(f"{radio}{printed}no_such_option=1\n")
    said = subprocess.run(
        [program("hostapd", "hostapd"), tmp_path / "hostapd.conf"], capture_output=True
    ).stdout
    assert b"1 errors found" in said and b"no_such_option" in said


def test_consortium_ids_go_from_the_operators_settings_to_hostapd(tmp_path):
    typed = ["5A-03-BA-00-00", " 00:40:96", "0x5A03BA0000"]
    section = {"name": ROAMING.name, "realm": ROAMING.realm, "roaming_consortiums": typed}
    sent = encode(parse_settings({"ssid": section}, tmp_path).ssid.announced())
    assert decode(Ssid, sent) == ROAMING
    printed = debian.hostapd(ROAMING, "lease0", model.Router())
    assert printed.endswith("\nroaming_consortium=5a03ba0000\nroaming_consortium=004096\n")


def test_consortium_ids_are_handed_to_openwrts_set_up(tmp_path, monkeypatch):
    stand_in(monkeypatch, tmp_path, "airlease-setup", f'echo "$@" >{tmp_path}/asked')
    stand_in(monkeypatch, tmp_path, "uci", "")
    monkeypatch.setattr(openwrt.signal, "signal", lambda *_: None)
    (tmp_path / "airlease").touch()
    openwrt.set_up(ROAMING, {}, tmp_path / "airlease")
    assert (tmp_path / "asked").read_text() == "passpoint Operator WiFi a.net 5a03ba0000 004096\n"


def test_a_changed_setting_keeps_its_comment_and_the_rest_of_the_file():
    text = debian.with_settings(
        "# Mine\nPrice-Per-Hour = 0,5  # a lot\nscan = false", {"price_per_hour": 1.0}
    )
    assert text == "# Mine\nprice_per_hour = 1.0  # a lot\nscan = false"
    assert tomllib.loads(debian.with_settings(text, {"tunnel": True}))["tunnel"] is True


@pytest.mark.security
@pytest.mark.parametrize(
    "ssid",
    [
        '{"name": "a\\nwpa=0", "security": "psk", "secret": "12345678"}',
        '{"name": "\\u001b[2J", "security": "psk", "secret": "12345678"}',
        '{"name": "a", "security": "psk", "secret": "12345678\\nwpa=0"}',
        '{"name": "a", "security": "open"}',
        '{"name": "a", "security": "passpoint", "realm": "a.net\\n"}',
        '{"name": "a", "security": "passpoint", "realm": "a.net", "roaming_consortiums": "004096\\nwpa=0"}',
        '{"name": "a", "security": "radius", "secret": "s", "server": "-h"}',
        f'{{"name": "{"é" * 17}", "security": "psk", "secret": "12345678"}}',
    ],
)
def test_an_operator_cannot_write_other_settings_through_its_ssid(ssid):
    rest = encode(Credentials("a", "z", "h", 1, "", "", 0)).decode()[1:-1]
    assert decode(Credentials, f"{{{rest}}}".encode()).ssid is None
    with pytest.raises(ProtocolError):
        decode(Credentials, f'{{{rest},"ssid":{ssid}}}'.encode())


@pytest.mark.parametrize(
    ("ssid", "error"),
    [
        ({"name": "a"}, "ssid: realm: must be set"),
        ({"name": "a", "passphrase": "12345678"}, 'passphrase goes with a name, and with security = "psk"'),
        ({"realm": "a.net"}, "realm goes with a name"),
        ({"name": "a", "security": "PSK", "passphrase": "short"}, "passphrase: must be 8 to 63"),
        ({"name": "a", "security": "psk", "passphrase": "pässphrase"}, "printable ASCII"),
        ({"name": "a", "security": "radius", "radius_secret": "s"}, "radius_server: must be set"),
        ({"name": "a" * 33, "realm": "a.net"}, "name: must be one line of 1 to 32 bytes"),
        ({"name": "a", "realm": "a.net", "carriers": ["00101"]}, "ssid.carriers"),
        ({"name": "a", "realm": "a.net", "roaming_consortiums": ["5A03BA000"]}, "3 to 15 bytes in hex"),
        ({"name": "a", "realm": "a.net", "roaming_consortiums": [4096]}, "in hex, in quotes"),
        ({"roaming_consortiums": ["004096"]}, "roaming_consortiums goes with a name"),
    ],
)
def test_the_operator_is_told_what_its_ssid_lacks(ssid, error, tmp_path):
    with pytest.raises(InputError, match=error):
        parse_settings({"ssid": ssid}, tmp_path)
