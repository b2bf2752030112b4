"""Joining on OpenWrt, where `airlease-setup` does the work and rolls its own changes back."""

import shutil
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from ap_agent.flash import write_whole
from ap_agent.interfaces import DeviceError
from ap_agent.programs import run
from ap_agent.protocol import Ssid

_SET_UP = "airlease-setup"


def is_here() -> bool:
    return shutil.which(_SET_UP) is not None


def check() -> None:
    if subprocess.run([_SET_UP, "check"], stdin=subprocess.DEVNULL).returncode:
        raise DeviceError("nothing has changed, and the token is unused")


def set_up(ssid: Ssid, answers: Mapping[str, object], file: Path) -> None:
    partners = f"{ssid.carriers or ''};{ssid.roaming_consortiums or ''}".split(";")
    arguments = {
        "psk": [],
        "radius": [ssid.server or ""],
        "passpoint": [ssid.realm or "", *filter(None, partners)],
    }[ssid.security]
    uci, before = ("uci", "-c", str(file.parent)), file.read_bytes()
    # The radios restart, which may cut the session that this runs in.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        for name, value in answers.items():
            run(*uci, "set", f"{file.name}.main.{name}={value}")
        run(*uci, "commit", file.name)
        command = [_SET_UP, ssid.security, ssid.name, *arguments]
        if subprocess.run(command, input=f"{ssid.secret or ''}\n".encode()).returncode:
            raise DeviceError("the settings are as they were. Mend that, and join again with the same token")
    except BaseException:
        write_whole(file, before)
        run(*uci, "revert", file.name)
        raise
