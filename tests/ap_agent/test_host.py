"""`join --interface` on a machine made of files, whose programs only take notes."""

import subprocess
from pathlib import Path

import pytest

from ap_agent.config import model
from ap_agent.interfaces import DeviceError
from ap_agent.join import host, host_files
from ap_agent.protocol import Ssid
from tests.ap_agent.router import put, stand_in
from tests.support.system import ROOT, program

PSK = Ssid("bss=wlan0 {bridge}", "psk", "pass # phrase")
PASSPOINT = Ssid("Operator WiFi", "passpoint", realm="wifi.example.net")
ANSWERS = {"price_per_hour": 0.05, "down_mbps": 100, "up_mbps": 20}
RADIO = "sys/class/ieee80211/phy0"


def routes(*rows):
    lines = (f"{device}\t{to}\t00000000\t0001\t0\t0\t0\t{mask}\t0\t0\t0\n" for device, to, mask in rows)
    return {"proc/net/route": "Iface\n" + "".join(lines)}


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ({}, None),
        (routes(("wlan0", "00000000", "00000000")), "wlan0 is this machine's uplink"),
        (
            routes(("wlan1", "00000000", "00000000")),
            "shares its radio with wlan1, which is this machine's up",
        ),
        ({"sys/class/net/wlan0/carrier": "1"}, "wlan0 is in use"),
        ({"sys/class/net/wlan0/master": ""}, "wlan0 is in use"),
        ({f"{RADIO}/rfkill0/state": "0"}, "switched off"),
        ({"sys/class/net/br-airlease/carrier": "0"}, "br-airlease exists already"),
        (routes(("eth0", "00004D0A", "00FFFFFF")), "10.77.0.0/24, which this machine already uses"),
    ],
)
def test_only_a_spare_interface_is_taken(files, error, tmp_path):
    spare = {f"{RADIO}/rfkill0/state": "1", **routes(("eth0", "00000000", "00000000"))}
    spare |= {
        f"sys/class/net/{name}/carrier": str(int(name == "eth0")) for name in ("eth0", "wlan0", "wlan1")
    }
    for name, text in (spare | files).items():
        put(tmp_path, name, text)
    for name in ("wlan0", "wlan1"):
        (tmp_path / "sys/class/net" / name / "phy80211").symlink_to(tmp_path / RADIO)
    with pytest.raises(DeviceError, match="eth0 is no WiFi interface; this machine has wlan0, wlan1"):
        host.check_spare("eth0", "br-airlease", tmp_path)
    if error is None:
        host.check_spare("wlan0", "br-airlease", tmp_path)
        return
    with pytest.raises(DeviceError, match=error):
        host.check_spare("wlan0", "br-airlease", tmp_path)


class Machine:
    def __init__(self, folder, monkeypatch):
        self.root, self.notes = folder / "root", folder / "notes"
        for module in (host, host_files):
            for name, path in list(vars(module).items()):
                if isinstance(path, Path):
                    monkeypatch.setattr(module, name, self.root / path.relative_to("/"))
        put(self.root, "proc/sys/net/ipv4/ip_forward", "0\n")
        put(self.root, "etc/NetworkManager/conf.d/own.conf", "")
        self.file, self.failure = self.root / "etc/airlease/agent.toml", folder / "failure"
        self.file.parent.mkdir()
        self.file.write_bytes("# Préis\nscan = false\n".encode("cp1252"))
        self.router = model.Router(state_folder=self.root / "state", run_folder=folder / "run")
        put(self.root, "state/identity/key.pem", "")
        fails = f'[ "$1" != restart ] || [ ! -e {self.failure} ]'
        stand_in(monkeypatch, folder, "systemctl", f'echo "$@" >>{self.notes}; {fails}')
        stand_in(monkeypatch, folder, "apt-get", f'echo "$@" >>{self.notes}')
        stand_in(monkeypatch, folder, "journalctl", "echo Could not select hw_mode and channel")
        stand_in(monkeypatch, folder, "dpkg-query", "echo iw installed; echo hostapd config-files")

    def files(self):
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}

    def join(self, ssid):
        chosen = host._recall(self.router) or host.SetUp("wlan0")
        host.set_up(chosen, ssid, ANSWERS, self.router, self.file)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    return Machine(tmp_path, monkeypatch)


def test_it_names_each_file_that_it_writes_and_leave_puts_all_back(machine, capsys):
    before = machine.files()
    machine.join(PSK)
    said, changed = capsys.readouterr().out, dict(machine.files().items() - before.items())
    del changed[machine.root / "state/set-up.json"]
    assert len(changed) == 8 and all(f"write {path}\n" in said for path in changed)
    assert changed[host._AGENT_UNIT] == (ROOT / "systemd/airlease-agent.service").read_bytes()
    assert "recommends hostapd iproute2 iputils-ping nftables python3" in machine.notes.read_text()

    machine.join(PASSPOINT)
    assert not (host.UNITS / "airlease-dnsmasq.service").exists() and model.load_router(machine.file).tunnel
    host._FORWARDING.write_text("1\n")
    host.leave(machine.router, machine.file)
    del before[machine.root / "state/identity/key.pem"]
    assert machine.files() == before
    with pytest.raises(DeviceError, match="nothing to undo"):
        host.leave(machine.router, machine.file)


def test_a_failure_a_refusal_or_a_file_in_the_way_leaves_all_as_it_was(machine, monkeypatch):
    before = machine.files()
    machine.failure.touch()
    with pytest.raises(DeviceError, match="Could not select hw_mode and channel\nAll is as it was"):
        machine.join(PSK)
    assert machine.files() == before

    monkeypatch.setattr(host.sys.stdin, "isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda _: "no")
    with pytest.raises(DeviceError, match="nothing has been set up"):
        machine.join(PSK)
    assert machine.files() == before

    host_files.HOSTAPD.write_text("mine")
    with pytest.raises(DeviceError, match="exists already"):
        machine.join(PSK)


@pytest.mark.parametrize(("ssid", "channel"), [(PSK, 6), (PASSPOINT, 36)])
def test_hostapd_reads_its_file(ssid, channel, tmp_path):
    text = host_files.host_files(ssid, "wlan0", channel, model.Router())[host_files.HOSTAPD]
    assert f"\nssid={ssid.name}\n" in text
    # A last line that it refuses keeps it from starting.
    (tmp_path / "file").write_text(f"{text}no_such_option=1\n")
    said = subprocess.run([program("hostapd", "hostapd"), tmp_path / "file"], capture_output=True).stdout
    assert b"1 errors found" in said and b"no_such_option" in said
