"""The `airlease-agent` command. Each part is imported when needed, since a router has little memory."""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ap_agent import __version__, enrolment
from ap_agent.config import model
from ap_agent.config.syntax import ConfigError
from ap_agent.daemon import console, lazy_imports, logs, status
from ap_agent.daemon.state import remember_pause
from ap_agent.interfaces import DeviceError

BAD_SETTINGS = 2
NOT_RUNNING = 3
_ASKED = {
    "price_per_hour": ("--price", "the least that you will take for an hour's lease"),
    "down_mbps": ("--down-mbps", "your line's real rate, unless SQM has it"),
    "up_mbps": ("--up-mbps", "the same, upstream"),
}


def run(arguments: argparse.Namespace) -> int:
    """measure, bid and lease, until stopped"""
    lazy_imports.defer_imports()
    try:
        from ap_agent.daemon.loop import Daemon
    except ModuleNotFoundError as error:
        raise DeviceError(f"Python's {error.name} is not installed") from None
    Daemon(arguments.config).run()
    return 0


def doctor(arguments: argparse.Namespace) -> int:
    """check everything that the agent needs"""
    from ap_agent.doctor import examine, tell

    if arguments.json:
        findings = list(examine(arguments.config))
        print(json.dumps({"findings": [finding._asdict() for finding in findings]}))
        return int(any(finding.remedy for finding in findings))
    return 0 if tell(examine(arguments.config)) else 1


def join(arguments: argparse.Namespace) -> int:
    """enrol, set the leased SSID up as the operator asks, and check it"""
    from ap_agent.join.steps import join

    token = sys.stdin.read() if arguments.token == "-" else arguments.token
    typed = {name: text for name in _ASKED if (text := getattr(arguments, name)) is not None}
    interface, channel = getattr(arguments, "interface", None), getattr(arguments, "channel", None)
    return 0 if join(token, typed, arguments.config, interface, channel) else 1


def leave(arguments: argparse.Namespace) -> int:
    """undo all that `join --interface` set up"""
    from ap_agent.join import host

    host.leave(model.load_folders(arguments.config), arguments.config)
    return 0


def enrol(arguments: argparse.Namespace) -> int:
    """join an operator's market with its one-time token"""
    token = sys.stdin.read() if arguments.token == "-" else arguments.token
    identity = enrolment.enrol(token.strip(), model.load_folders(arguments.config).identity_folder)
    print(f"Enrolled as {identity.ap} in zone {identity.zone}. Start or restart the agent to begin bidding.")
    return 0


def show_status(arguments: argparse.Namespace) -> int:
    """show the offer, the lease, its guests and the earnings"""
    return _show(console.ask(model.load_folders(arguments.config).run_folder, "status"), arguments.json)


def reload(arguments: argparse.Namespace) -> int:
    """apply changed prices and limits without dropping a guest"""
    return _show(console.ask(model.load_folders(arguments.config).run_folder, "reload"))


def pause(arguments: argparse.Namespace) -> int:
    """release every guest now, and offer nothing until resumed"""
    _set_paused(arguments.config, True)
    print("Paused. No guest is admitted, even after a reboot, until `airlease-agent resume`.")
    return 0


def resume(arguments: argparse.Namespace) -> int:
    """end a pause"""
    _set_paused(arguments.config, False)
    print("Resumed.")
    return 0


def clean_up(arguments: argparse.Namespace) -> int:
    """undo what an agent that was killed left behind"""
    from ap_agent.daemon.equipment import undo

    router = model.load_router(arguments.config)
    with console.sole_agent(router.run_folder):
        undo(router)
    return 0


_COMMANDS: dict[str, Callable[[argparse.Namespace], int]] = {
    "run": run,
    "doctor": doctor,
    "join": join,
    "leave": leave,
    "enrol": enrol,
    "status": show_status,
    "reload": reload,
    "pause": pause,
    "resume": resume,
    "clean-up": clean_up,
}


def main(argv: Sequence[str] | None = None) -> int:
    # To ask the terminal its width, argparse would import shutil, and with it three compression libraries.
    plain: dict[str, Any] = {"formatter_class": partial(argparse.HelpFormatter, width=78)}
    parser = argparse.ArgumentParser("airlease-agent", description="Lease this router's spare WiFi.", **plain)
    parser.add_argument("--version", action="version", version=f"airlease-agent {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, function in _COMMANDS.items():
        command = commands.add_parser(name, help=function.__doc__, description=function.__doc__, **plain)
        command.add_argument(
            "--config", type=Path, default=model.DEFAULT_FILE, metavar="FILE", help="default: %(default)s"
        )
    commands.choices["enrol"].add_argument(
        "token", metavar="TOKEN", help="or - to read it from standard input"
    )
    commands.choices["join"].add_argument(
        "token", metavar="TOKEN", nargs="?", help="or - for standard input. An enrolled AP needs none"
    )
    for name, (flag, meaning) in _ASKED.items():
        commands.choices["join"].add_argument(flag, dest=name, metavar="NUMBER", help=meaning)
    commands.choices["join"].add_argument(
        "--interface", metavar="NAME", help="on Debian, a spare WiFi interface to set everything up on"
    )
    commands.choices["join"].add_argument("--channel", type=int, metavar="NUMBER", help="for it; default: 6")
    for name in ("status", "doctor"):
        commands.choices[name].add_argument("--json", action="store_true", help="for scripts")
    commands.choices["run"].add_argument(
        "--syslog", action="store_true", help="log there, not to the terminal"
    )
    arguments = parser.parse_args(argv)

    logs.configure(getattr(arguments, "syslog", False))
    try:
        return _COMMANDS[arguments.command](arguments)
    except (ConfigError, DeviceError, enrolment.EnrolmentError, OSError) as error:
        print(f"airlease-agent: {error}", file=sys.stderr)
        return BAD_SETTINGS if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        return 130


def _set_paused(file: Path, paused: bool) -> None:
    try:
        run_folder = model.load_folders(file).run_folder
    except ConfigError:  # A mistake in the file must not stand between the owner and a pause.
        run_folder = model.Router().run_folder
    answer = console.ask(run_folder, "pause" if paused else "resume")
    if answer is None:
        remember_pause(model.load_folders(file), paused)
    elif answer["note"]:
        raise DeviceError(f"done, but {answer['note']}")


def _show(answer: dict[str, Any] | None, as_json: bool = False) -> int:
    if answer is None:
        print("The agent is not running.", file=sys.stderr)
        return NOT_RUNNING
    print(json.dumps(answer) if as_json else status.render(answer))
    if answer["note"]:
        print(f"airlease-agent: {answer['note']}", file=sys.stderr)
    return 0
