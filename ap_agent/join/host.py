"""Makes an access point of a Debian machine's spare WiFi interface, and undoes that.

What is to be undone is written down before anything changes, so `leave` works after a failure or a power cut.
"""

import ipaddress
import json
import os
import pkgutil
import shutil
import socket
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from ap_agent.archive import archive
from ap_agent.config.model import Router
from ap_agent.daemon import console
from ap_agent.flash import write_whole
from ap_agent.interfaces import DeviceError
from ap_agent.join import debian
from ap_agent.join.host_files import GUEST_NETWORK, NETWORK_MANAGER, UNITS, host_files
from ap_agent.network import Network
from ap_agent.programs import run
from ap_agent.protocol import Ssid
from ap_agent.routing.devices import Devices
from ap_agent.routing.routes import Routes

FORMAT = 1
DEFAULT_CHANNEL = 6
_PROGRAM, _AGENT_UNIT = Path("/usr/local/bin/airlease-agent"), UNITS / "airlease-agent.service"
_FORWARDING = Path("/proc/sys/net/ipv4/ip_forward")
_PACKAGES = ("hostapd", "iproute2", "iputils-ping", "iw", "nftables", "python3-paho-mqtt")


@dataclass(frozen=True, slots=True)
class SetUp:
    interface: str
    channel: int = DEFAULT_CHANNEL
    created: list[str] = field(default_factory=list)
    """The files that `join` made, and that `leave` removes."""
    forwarding: str | None = None
    """The kernel's setting before the first `join`."""
    settings: str | None = None
    """The agent's settings file before it, if there was one. As Latin-1, which keeps any bytes."""


def choose(interface: str | None, channel: int | None, router: Router) -> SetUp | None:
    """What this `join` is to set up, if anything. It refuses what it cannot do, and changes nothing."""
    earlier = _recall(router)
    if earlier and interface not in (None, earlier.interface):
        raise DeviceError(f"this AP is set up on {earlier.interface}; run `airlease-agent leave` first")
    chosen = earlier or (SetUp(interface) if interface else None)
    if chosen is None:
        if channel is not None:
            raise DeviceError("--channel goes with --interface")
        return None
    if channel is not None and not (1 <= channel <= 13 or 36 <= channel <= 177):
        raise DeviceError("--channel must be from 1 to 13, or one of the 5 GHz band, such as 36")
    if not earlier:
        check_spare(chosen.interface, router.guest_bridge)
    if os.geteuid() or not Path("/run/systemd/system").exists():
        raise DeviceError("setting an interface up needs root, on a system with systemd")
    return chosen if channel is None else replace(chosen, channel=channel)


def check_spare(interface: str, bridge: str, root: Path = Path("/")) -> None:
    folder, devices = root / "sys/class/net", Devices(root)
    radios = {path.parent.name: path.resolve() for path in sorted(folder.glob("*/phy80211"))}
    if interface not in radios:
        raise DeviceError(f"{interface} is no WiFi interface; this machine has {', '.join(radios) or 'none'}")
    routes = [route for family in (socket.AF_INET, socket.AF_INET6) for route in Routes(root, family).main]
    uplinks = {each for r in routes if r.device and not r.length for each in devices.stack(r.device)}
    # One radio has one channel, so its other interfaces would be disturbed too.
    for name in (name for name, radio in radios.items() if radio == radios[interface]):
        which = name if name == interface else f"{interface} shares its radio with {name}, which"
        if name in uplinks:
            raise DeviceError(
                f"{which} is this machine's uplink; use another radio, or a cable for the uplink"
            )
        if devices.number(name, "carrier") or (folder / name / "master").exists():
            raise DeviceError(f"{which} is in use; disconnect it, or stop the hostapd that runs it")
    for switch in radios[interface].glob("rfkill*/state"):
        if switch.read_text().strip() != "1":
            raise DeviceError(
                f"{interface} is switched off; run `rfkill unblock wifi`, "
                "or on a Raspberry Pi set the WLAN country in raspi-config"
            )
    if (folder / bridge).exists():
        raise DeviceError(f"{bridge} exists already; remove it, or join without --interface")
    guests = ipaddress.IPv4Network(GUEST_NETWORK)
    for address, mask in Network(bridge, (), root=root).neighbourhood():
        taken = ipaddress.IPv4Network((address, mask.bit_count()), strict=False)
        if taken.subnet_of(guests):
            raise DeviceError(f"guests would get addresses in {guests}, which this machine already uses")


def set_up(chosen: SetUp, ssid: Ssid, answers: Mapping[str, object], router: Router, file: Path) -> None:
    """On a machine that is set up already, a change of price or rates disturbs no guest."""
    earlier = _recall(router)
    files = _changed_files(chosen, ssid, router, file)
    own = [*host_files(ssid, chosen.interface, chosen.channel, router)]
    services = [path.name for path in own if path.suffix == ".service"] + [_AGENT_UNIT.name]
    surplus = [p for p in map(Path, chosen.created) if p not in (*own, _PROGRAM, _AGENT_UNIT)]
    settings = debian.new_settings(ssid, {**answers, "interfaces": [chosen.interface]}, file)
    if earlier and not (files or surplus) and console.ask(router.run_folder, "status"):
        write_whole(file, settings)
        note = (console.ask(router.run_folder, "reload") or {}).get("note")
        print(f"Wrote {file}. {note or 'The agent has taken it up.'}", flush=True)
        return
    packages = _missing((*_PACKAGES, "wireguard-tools" if ssid.security == "passpoint" else "dnsmasq-base"))
    _confirm(
        [f"install the packages {', '.join(packages)}"] * bool(packages)
        + [f"write {path}" for path in (*files, file)]
        + [f"remove {path}" for path in surplus]
        + [
            f"put {ssid.name} on the air on {chosen.interface}, channel {chosen.channel}",
            f"make the bridge {router.guest_bridge}, and turn IPv4 forwarding on",
            f"start {', '.join(name.removesuffix('.service') for name in services)}, now and at each boot",
        ]
    )
    _install(packages)
    chosen = replace(chosen, created=sorted({*chosen.created, *map(str, files)}))
    if not earlier:
        before = file.read_bytes().decode("latin-1") if file.exists() else None
        chosen = replace(chosen, forwarding=_FORWARDING.read_text(), settings=before)
    _remember(chosen, router)
    try:
        _remove(surplus)
        _remember(replace(chosen, created=[p for p in chosen.created if Path(p) not in surplus]), router)
        for path, content in {**files, file: settings.encode()}.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, content)
            path.chmod(0o755 if path == _PROGRAM else 0o644 if path.parent == UNITS else 0o600)
        _start(services)
    except (DeviceError, OSError) as error:
        if earlier:
            raise DeviceError(f"{error}\nMend that and join again, or run `airlease-agent leave`.") from None
        _undo(chosen, router, file)
        raise DeviceError(
            f"{error}\nAll is as it was. Mend that, and join again with the same token."
        ) from None


def leave(router: Router, file: Path) -> None:
    if (earlier := _recall(router)) is None:
        raise DeviceError(
            "`join --interface` has set nothing up on this machine, so there is nothing to undo"
        )
    _undo(earlier, router, file)
    shutil.rmtree(router.identity_folder, ignore_errors=True)
    for name in ("paused", "usage.json", "tunnel.key"):
        (router.state_folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        router.state_folder.rmdir()
    print(f"{earlier.interface} is free again. Packages stay installed, and joining again needs a new token.")


def _changed_files(chosen: SetUp, ssid: Ssid, router: Router, file: Path) -> dict[Path, bytes]:
    texts = host_files(ssid, chosen.interface, chosen.channel, router)
    if not NETWORK_MANAGER.parent.exists():
        del texts[NETWORK_MANAGER]
    files = {path: text.encode() for path, text in texts.items()}
    if theirs := [path for path in files if os.path.lexists(path) and str(path) not in chosen.created]:
        raise DeviceError(f"{theirs[0]} exists already, and `join` did not write it; move it away first")
    unit = pkgutil.get_data("ap_agent.join", _AGENT_UNIT.name) or b""
    for path, content in {_PROGRAM: archive(), _AGENT_UNIT: unit}.items():
        if str(path) in chosen.created or not os.path.lexists(path):  # One installed by hand is left alone.
            files[path] = content
    return {
        path: content for path, content in files.items() if not path.exists() or path.read_bytes() != content
    }


def _confirm(changes: list[str]) -> None:
    print("This will:", *changes, sep="\n  ")
    print("`airlease-agent leave` undoes it all, but for any packages.", flush=True)
    if sys.stdin.isatty():
        with suppress(EOFError):
            if input("Go on? [Y/n] ").strip().lower() in ("", "y", "yes"):
                return
        raise DeviceError("nothing has been set up. The same token works again on this machine")


def _missing(packages: tuple[str, ...]) -> list[str]:
    listed = run("dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\n").splitlines()
    return [package for package in packages if f"{package} installed" not in listed]


def _install(packages: list[str]) -> None:
    if packages:
        subprocess.run(["apt-get", "update"])
        if subprocess.run(["apt-get", "install", "--yes", "--no-install-recommends", *packages]).returncode:
            raise DeviceError(f"could not install {', '.join(packages)}; nothing else has changed")


def _start(services: list[str]) -> None:
    run("systemctl", "enable", "--no-reload", *services[1:])  # They bring the bridge up.
    _reload()
    # Not `run`, whose patience is short: a channel with radar takes a minute to clear.
    if subprocess.run(["systemctl", "restart", *services], stderr=subprocess.DEVNULL).returncode:
        units = [f"--unit={service}" for service in services]
        said = run("journalctl", "--quiet", "--output=cat", "--lines=20", *units)
        raise DeviceError(f"a service did not start:\n{said.rstrip()}")


def _reload() -> None:
    run("systemctl", "daemon-reload")
    with suppress(DeviceError):  # It is not installed, or not running.
        run("systemctl", "reload", "NetworkManager")


def _remove(paths: list[Path]) -> None:
    if units := [path.name for path in paths if path.suffix == ".service" and path.exists()]:
        run("systemctl", "disable", "--no-reload", *units)
        subprocess.run(["systemctl", "stop", *units], stderr=subprocess.DEVNULL)  # Some may not be loaded.
    for path in paths:
        path.unlink(missing_ok=True)


def _undo(done: SetUp, router: Router, file: Path) -> None:
    with suppress(DeviceError):  # First, while hostapd is still there for it to release its guests.
        run("systemctl", "disable", "--no-reload", _AGENT_UNIT.name)
        subprocess.run(["systemctl", "stop", _AGENT_UNIT.name], stderr=subprocess.DEVNULL)
    _remove([Path(path) for path in done.created])
    _reload()
    with suppress(DeviceError):
        run("systemctl", "reset-failed", "airlease-*")
    if done.forwarding is not None:
        _FORWARDING.write_text(done.forwarding)
    if done.settings is None:
        file.unlink(missing_ok=True)
        with suppress(OSError):
            file.parent.rmdir()
    else:
        write_whole(file, done.settings.encode("latin-1"))
    _record(router).unlink()


def _record(router: Router) -> Path:
    return router.state_folder / "set-up.json"


def _remember(done: SetUp, router: Router) -> None:
    write_whole(_record(router), json.dumps({"format": FORMAT, **asdict(done)}, indent=2))


def _recall(router: Router) -> SetUp | None:
    path = _record(router)
    try:
        saved = json.loads(path.read_bytes())
        if saved.pop("format") != FORMAT:
            raise DeviceError(f"{path} was written by a later version of the agent")
        return SetUp(**saved)
    except FileNotFoundError:
        return None
    except PermissionError:
        raise DeviceError(f"cannot read {path}; run this as root") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DeviceError(f"{path} is damaged, so what `join` set up must be undone by hand") from None
