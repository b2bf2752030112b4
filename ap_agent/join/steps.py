"""Joining, step by step. What can be refused is refused before the token is spent or a setting changes."""

import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ap_agent import doctor, enrolment
from ap_agent.config import model
from ap_agent.config.syntax import ConfigError
from ap_agent.daemon import console
from ap_agent.enrolment import EnrolmentError
from ap_agent.interfaces import DeviceError
from ap_agent.join import debian, host, openwrt
from ap_agent.measure import iw
from ap_agent.programs import run
from ap_agent.protocol import Credentials, Invitation, Ssid

_PATIENCE_SECONDS = 150
"""For a bid and a close, and with a tunnel for the gateway's next roster too."""


def join(
    token: str | None,
    typed: Mapping[str, str],
    file: Path,
    interface: str | None = None,
    channel: int | None = None,
) -> bool:
    """Returns whether all that this command could do was done. It may be run again at any time."""
    invitation = None if token is None else enrolment.read_token(token)
    answers = {name: _read(name, text) for name, text in typed.items()}
    known = model.read_file(file) if file.exists() else {}
    router = model.load_router(file) if known else model.Router()
    on_openwrt = openwrt.is_here()
    if interface is not None:
        interface = _read("interfaces", interface)
        if on_openwrt:
            raise ConfigError("--interface: is not for OpenWrt, where each radio gets the SSID")
        if file != model.DEFAULT_FILE:
            raise ConfigError(f"--config: the service that --interface sets up reads {model.DEFAULT_FILE}")
    chosen = host.choose(interface, channel, router)
    if on_openwrt:
        openwrt.check()
    if not sys.stdin.isatty():
        _complete(answers, known, router, None)

    credentials = _credentials(invitation, router.identity_folder)
    print(f"Enrolled as {credentials.ap} in zone {credentials.zone}.", flush=True)
    if (ssid := credentials.ssid) is None:
        raise EnrolmentError(
            "the operator's controller names no SSID. Ask them to set [ssid], and run this again; "
            "or get it from them, and set up by hand"
        )
    _refuse_the_owners_name(ssid, router)
    _complete(answers, known, router, credentials.currency)
    if "price_per_hour" in answers and credentials.currency:
        answers["currency"] = credentials.currency  # The price must never be read in another.

    if on_openwrt:
        print(f"Setting up {ssid.name}. Your WiFi restarts once.", flush=True)
        openwrt.set_up(ssid, answers, file)
        _await_agent(router.run_folder)
    elif chosen:
        host.set_up(chosen, ssid, answers, router, file)
        _await_agent(router.run_folder)
    else:
        print(debian.set_up(ssid, answers, router, file), flush=True)
    enrolment.forget_tokens(router.identity_folder)
    # Where the owner is to set up by hand, what doctor finds is a list of things to do.
    return doctor.tell(doctor.examine(file)) or not (on_openwrt or chosen)


def _credentials(invitation: Invitation | None, folder: Path) -> Credentials:
    if invitation:
        return enrolment.redeem(invitation, folder)
    if identity := enrolment.load(folder):
        return enrolment.renew(identity)
    raise EnrolmentError("this AP is not enrolled yet, so it needs the operator's token")


def _refuse_the_owners_name(ssid: Ssid, router: model.Router) -> None:
    try:
        interfaces = iw.interfaces(run("iw", "dev"))
    except DeviceError:
        return  # Doctor reports that.
    leased = router.interfaces or debian.INTERFACES
    # iw prints other bytes than plain ASCII as \x and two digits.
    own = {
        (i.ssid or "").encode().decode("unicode_escape", "replace")
        for i in interfaces
        if i.name not in leased
    }
    if ssid.name.encode().decode("latin-1") in own:
        raise EnrolmentError(f"the operator's SSID, {ssid.name}, is also one of your own; rename yours first")


def _complete(
    answers: dict[str, Any], known: Mapping[str, Any], router: model.Router, currency: str | None
) -> None:
    """Add what neither the command nor the settings say."""
    money = f", in {currency}" if currency else ""
    questions = {"price_per_hour": ("--price", f"The least that you will take for an hour's lease{money}")}
    try:
        router.line()
    except (ConfigError, DeviceError):
        questions["down_mbps"] = ("--down-mbps", "Your line's real download rate, in Mbit/s")
        questions["up_mbps"] = ("--up-mbps", "Your line's real upload rate, in Mbit/s")
    for name, (flag, question) in questions.items():
        while name not in answers and name not in known:
            if not sys.stdin.isatty():
                raise ConfigError(f"{name}: must be given, with {flag}")
            try:
                answers[name] = _read(name, input(f"{question}: "))
            except ConfigError as error:
                print(error)
            except EOFError:
                raise ConfigError(f"{name}: was not given") from None


def _read(name: str, text: str) -> Any:
    try:
        return model.READERS[name](text.strip())
    except ValueError as error:
        raise ConfigError(f"{name}: {text[:80]!r} {error}") from None


def _await_agent(run_folder: Path) -> None:
    print("Waiting for the operator to answer.", flush=True)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(DeviceError):
            status = console.ask(run_folder, "status") or {}
            is_answered = status.get("earned_micros") is not None
            if status.get("refused") or (is_answered and not (status["tunnel"] or {}).get("trouble")):
                return
        time.sleep(1)
