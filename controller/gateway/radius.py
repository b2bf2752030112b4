"""FreeRADIUS as a child of the gateway: its configuration, its health and its log."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template

import structlog

from ap_agent import protocol
from controller.files import InputError
from controller.gateway.packets import status_server
from controller.gateway.radsec import RadSec, radsec_context, tls_context
from controller.gateway.settings import CarrierSettings, GatewaySettings

log = structlog.get_logger()

CARRIER_SECONDS = 10
"""How long a carrier has to answer."""
PROBE_SECONDS, UNHEALTHY_SECONDS, HUNG_SECONDS = 1.0, 10.0, 60.0
LINES_A_MINUTE = 60
_SPELT = str.maketrans({"\\": "${backslash}", "$": "${dollar}", '"': "${quote}"})


@dataclass(frozen=True, slots=True)
class Wiring:
    address: str
    clients: str
    """The APs' network."""
    desk_url: str
    """Where `aaa_app` listens, with its secret as the path."""
    certificate_file: Path
    key_file: Path
    port: int = protocol.RADIUS_PORT
    accounting_port: int = protocol.ACCOUNTING_PORT


class _Template(Template):
    delimiter = "@@"  # FreeRADIUS has its own uses for $ and %.


def render(settings: GatewaySettings, wiring: Wiring, folder: Path) -> str:
    if not re.fullmatch(r"[\w:/.~=-]+", wiring.desk_url, re.ASCII):
        raise ValueError("FreeRADIUS expands the gateway's URL, so its secret must be URL-safe")
    return _Template(files(__package__).joinpath("radiusd.conf").read_text()).substitute(
        folder=_quoted(folder.absolute()),
        address=_quoted(wiring.address),
        port=wiring.port,
        accounting_port=wiring.accounting_port,
        clients=_quoted(wiring.clients),
        secret=_quoted(protocol.RADIUS_SECRET),
        desk_url=wiring.desk_url.rstrip("/"),
        certificate_file=_quoted(wiring.certificate_file),
        key_file=_quoted(wiring.key_file),
        carrier_seconds=CARRIER_SECONDS,
        carriers="\n".join(_carrier(*numbered) for numbered in enumerate(settings.carriers)),
    )


def _quoted(text: object) -> str:
    """FreeRADIUS does not expand again what a reference gave it.

    From 3.2.4 on it reads escapes in a quoted setting, though not in a bare one. So whatever may hold a
    backslash is quoted under a name of our own, and the setting is a bare reference to that.
    """
    if re.search(r"[\0-\x1f]", str(text)):
        raise InputError(
            "FreeRADIUS cannot take a secret or a path that holds a control character; remove it"
        )
    return f'"{str(text).translate(_SPELT)}"'


def _carrier(number: int, carrier: CarrierSettings) -> str:
    """A realm under the carrier's name, which is how `aaa_app` chooses it."""
    name, host = carrier.name, carrier.host
    ports: dict[str, object] = {"auth": carrier.port or 1812, "acct": carrier.accounting_port or 1813}
    if carrier.transport == "radsec":
        host, ports = "127.0.0.1", {kind: f"$ENV{{{kind}_{number}}}" for kind in ports}
    pools = "".join(
        f"home_server {name}-{kind} {{\n\t$template carrier\n\ttype = {kind}\n"
        f"\tipaddr = {_quoted(host)}\n\tport = {port}\n\tsecret = ${{secret_{number}}}\n}}\n"
        f"home_server_pool {name}-{kind} {{\n\thome_server = {name}-{kind}\n}}\n"
        for kind, port in ports.items()
    )
    realm = f"realm {name} {{\n\tauth_pool = {name}-auth\n\tacct_pool = {name}-acct\n\tnostrip\n}}"
    return f"secret_{number} = {_quoted(carrier.shared_secret)}\n{pools}{realm}"


def anonymous(line: str) -> str:
    """FreeRADIUS quotes or brackets a name. The name may hold either, so cut from the first to the last."""
    line = re.sub(r"^\w{3} \w{3} +\d+ [\d:]{8} \d{4} : ", "", line.strip())
    line = re.sub(r"""["'\[].*["'\]]""", '"..."', line) if re.search(r"\(\d+\)", line) else line
    return re.sub(r"\S*@\S*|\d{14,}|(?:[0-9A-Fa-f]{2}[:-]){5}[0-9A-Fa-f]{2}", "...", line)


class Radius:
    def __init__(self, settings: GatewaySettings, wiring: Wiring, folder: Path) -> None:
        self._settings, self._wiring, self._folder = settings, wiring, folder
        self.healthy = False
        self.restarts = 0

    def check(self) -> None:
        """Write the configuration, and raise InputError if FreeRADIUS could not run with it."""
        command = self._command("-C")
        tls_context("the gateway's certificate", self._wiring.certificate_file, self._wiring.key_file)
        for carrier in self._settings.carriers:
            _check_carrier(carrier)
        self._write()
        with ExitStack() as stack:
            ports = _environment(self._bridges(stack))
            done = subprocess.run(
                command, env=ports, stdin=subprocess.DEVNULL, capture_output=True, check=False
            )
        if done.returncode:
            said = (done.stdout + done.stderr).decode(errors="replace")
            if "rlm_rest" in said and "Failed to link" in said:
                raise InputError("FreeRADIUS has no rest module; install the package freeradius-rest")
            if "Duplicate home server" in said:
                raise InputError("carriers: two have the same host and port; give one of them all the realms")
            lines = [line.partition("Error: ")[2] for line in said.splitlines() if "Error: " in line]
            cause = "; ".join(lines) or said.strip()
            raise InputError(f"FreeRADIUS refuses its configuration, which is for version 3.2: {cause}")

    async def run(self) -> None:
        """Keep FreeRADIUS running until cancelled. Call `check` first."""
        pause = PROBE_SECONDS
        while True:
            started = time.monotonic()
            try:
                with ExitStack() as stack:
                    log.error("radius_ended", status=await self._run_once(self._bridges(stack)))
            except (OSError, InputError) as error:
                log.error("radius_not_started", cause=str(error))
            pause = min(2 * pause, 10) if time.monotonic() - started < HUNG_SECONDS else PROBE_SECONDS
            await asyncio.sleep(pause / 4)
            self.restarts += 1

    def _command(self, mode: str) -> list[str]:
        """The child dies with the gateway, and has none of its power over the network."""
        confined = ["--pdeathsig=KILL", "--ambient-caps=-all", "--inh-caps=-all", "--no-new-privs"]
        freeradius = [_program("freeradius", "freeradius"), mode, "-d", str(self._folder), "-l", "stdout"]
        return [_program("setpriv", "util-linux"), *confined, *freeradius]

    def _bridges(self, stack: ExitStack) -> list[RadSec]:
        return [
            RadSec(f"{kind}_{number}", carrier, stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
            for number, carrier in enumerate(self._settings.carriers)
            if carrier.transport == "radsec"
            for kind in ("auth", "acct")
        ]

    def _write(self) -> None:
        path = self._folder / "radiusd.conf"
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            path.touch(0o600, exist_ok=False)
            path.write_text(render(self._settings, self._wiring, self._folder))
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}; check state_folder") from None

    async def _run_once(self, bridges: list[RadSec]) -> int:
        child = await asyncio.create_subprocess_exec(
            *self._command("-f"),
            env=_environment(bridges),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Or Ctrl-C would end it before the gateway does.
        )
        assert child.stdout
        relay = asyncio.create_task(_relay(child.stdout))
        tasks = [relay, *map(asyncio.create_task, [self._watch(), *(bridge.run() for bridge in bridges)])]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if relay.done():
                with suppress(TimeoutError):
                    await asyncio.wait_for(child.wait(), 1)  # To log its own status, and not the kill's.
        finally:
            self.healthy = False
            for task in tasks:
                task.cancel()
            with suppress(ProcessLookupError):
                child.kill()  # It has nothing to save.
            await asyncio.wait(tasks)
            status = await child.wait()
        return status

    async def _watch(self) -> None:
        """Returns when FreeRADIUS has hung. Silence is counted in probes, so our own pauses do not add."""
        silent = 0.0
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            while silent < HUNG_SECONDS:
                with suppress(OSError):
                    probe = status_server(os.urandom(1)[0], protocol.RADIUS_SECRET)
                    link.sendto(probe, (self._wiring.address, self._wiring.port))
                pause = PROBE_SECONDS if self.healthy else PROBE_SECONDS / 10
                await asyncio.sleep(pause)
                silent += pause
                with suppress(OSError):
                    while link.recv(4096):
                        self.healthy, silent = True, 0.0
                if silent >= UNHEALTHY_SECONDS:
                    self.healthy = False
        log.error("radius_hung", seconds=round(silent))


def _environment(bridges: Iterable[RadSec]) -> dict[str, str]:
    """Nothing is inherited: with http_proxy set, passwords would be asked of the proxy."""
    return {bridge.variable: str(bridge.port) for bridge in bridges}


async def _relay(output: asyncio.StreamReader) -> None:
    """Any AP can make FreeRADIUS complain, so only so many lines a minute are logged."""
    minute, lines = time.monotonic(), 0
    async for raw in output:
        if time.monotonic() - minute > 60:
            minute, lines = time.monotonic(), 0
        line = anonymous(raw.decode(errors="replace"))
        if not line.startswith("Info: "):
            lines += 1
            if lines <= LINES_A_MINUTE:
                log.warning("radius_said", line=line)
            elif lines == LINES_A_MINUTE + 1:
                log.warning("radius_said_more", detail="the rest of this minute's lines are left out")


def _program(name: str, package: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/bin")
    if path is None:
        raise InputError(f"the gateway needs {name}; install the package {package}")
    return path


def _check_carrier(carrier: CarrierSettings) -> None:
    who = f"carriers ({carrier.name})"
    if carrier.secret and len(carrier.secret.get_secret_value().encode()) > 256:
        raise InputError(f"{who}: secret must be at most 256 bytes")
    try:
        socket.getaddrinfo(carrier.host, None)
    except (OSError, UnicodeError):
        raise InputError(
            f"{who}: {carrier.host} does not resolve; correct host, or give an address"
        ) from None
    if carrier.transport == "radsec":
        radsec_context(carrier)
