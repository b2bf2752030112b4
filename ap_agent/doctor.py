"""Checks all that the agent depends on, and gives the remedy for each failure. It changes nothing."""

import os
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ap_agent import enrolment, protocol
from ap_agent.config import model
from ap_agent.config.model import OPENWRT, Config, Router
from ap_agent.config.syntax import ConfigError
from ap_agent.daemon import clock, console, status
from ap_agent.gate import rules
from ap_agent.gate.firewall import OFFLOAD, listing
from ap_agent.gate.selftest import check_guest_path
from ap_agent.interfaces import DeviceError
from ap_agent.measure import iw
from ap_agent.programs import run
from ap_agent.radio.session import HostapdSession

_FAILURES = (DeviceError, ConfigError, enrolment.EnrolmentError, OSError)


class Finding(NamedTuple):
    subject: str
    text: str
    remedy: str | None = None
    """None when all is well."""


def examine(file: Path) -> Iterator[Finding]:
    yield from examine_router(file)
    try:
        config = model.load(file)
    except _FAILURES:
        remedy = "Correct the settings first, and enrol with the operator's token."
        yield Finding("broker", "not tried", remedy)
        return
    remedy = "Check the internet connection and the clock. If the AP was revoked, ask for a new token."
    yield _check("broker", partial(_broker, config), remedy)
    with suppress(DeviceError):  # The last check has reported an agent that does not answer.
        if refusal := status.refusal(console.ask(config.router.run_folder, "status") or {}):
            yield Finding("operator", *refusal)


def examine_router(file: Path, skip: Container[str] = ()) -> Iterator[Finding]:
    """All but the way to the operator. `skip` names subjects."""
    config, router = None, Router()
    try:
        router = model.load_router(file)
        config = model.load(file)
        yield Finding("settings", str(file))
    except _FAILURES as error:
        yield Finding("settings", str(error), f"Correct {file}; docs/agent.md lists every setting.")
    yield from (_check(*check) for check in _checks(router, config) if check[0] not in skip)


def _checks(router: Router, config: Config | None) -> Iterator[tuple[str, Callable[[], str], str]]:
    """Each is a subject, the look at it, and the remedy."""
    set_up = f"Run `airlease-agent join`{'' if OPENWRT else ', and use the settings that it prints'}."
    yield "bridge", partial(_bridge, router), set_up
    if not router.interfaces:
        yield "hostapd", _no_interface, set_up
    for name in router.interfaces:
        by_identity = config is not None and config.settings.recognise == "identity"
        remedy = f"Start hostapd with ctrl_interface={router.hostapd_folder}; 802.1X needs the full build."
        yield "hostapd", partial(_hostapd, name, router, by_identity), remedy
    yield "iw", _iw, _install("iw", "iw")
    remedy = _install("tc-tiny kmod-sched-cake kmod-ifb", "iproute2 and a kernel with cake and ifb")
    yield "tc", _tc, remedy
    remedy = _install("nftables-json kmod-nft-bridge", "nftables and a kernel with its bridge family")
    yield "nftables", partial(_nftables, router), remedy
    if router.tunnel:
        from ap_agent.tunnel.checks import checks

        yield from checks(router, _install)
    yield "offload", _offload, "Turn flow offloading off (on OpenWrt, under Network, Firewall)."
    yield "line", partial(_line, router), "See to the route, or set wan_interface, down_mbps and up_mbps."
    if config and router.self_test:
        attempt = partial(check_guest_path, router.network, router.ping_host or config.broker.broker_host)
        yield "guests", attempt, f"{set_up} If guests do get online, set self_test to false."
    yield "clock", _clock, "Turn NTP on. TLS, hours and tariffs wait for it; leases do not."


def tell(findings: Iterable[Finding]) -> bool:
    """Print each as it comes, and return whether all was well."""
    healthy = True
    for finding in findings:
        print(f"{'FAIL' if finding.remedy else 'ok':<6}{finding.subject:<10}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':<16}{finding.remedy}")
            healthy = False
    return healthy


def _check(subject: str, look: Callable[[], str], remedy: str) -> Finding:
    try:
        return Finding(subject, look())
    except _FAILURES as error:
        return Finding(subject, str(error), remedy)


def _install(on_openwrt: str, on_debian: str) -> str:
    return f"Install {on_openwrt if OPENWRT else on_debian}, and run this as root."


def _bridge(router: Router) -> str:
    return f"{router.guest_bridge} holds {', '.join(sorted(router.network.guest_ports())) or 'nothing yet'}"


def _no_interface() -> str:
    raise DeviceError("no leased interface is set")


def _hostapd(name: str, router: Router, by_identity: bool) -> str:
    with closing(HostapdSession(name, router.hostapd_folder, router.network)) as session:
        backend = session.backend
        if not session.status.enabled:
            raise DeviceError(f"{name} is not on the air")
        if by_identity and not backend.knows_identities:
            raise DeviceError(f"this hostapd cannot tell 802.1X identities on {name}")
        moves = "802.11v" if backend.speaks_11v else "no 802.11v, so moves are forced; a full wpad has it"
        return f"{name} at {session.status.frequency_mhz} MHz, by {backend.name}, with {moves}"


def _iw() -> str:
    names = [interface.name for interface in iw.interfaces(run("iw", "dev"))]
    if not names:
        raise DeviceError("iw sees no wireless interface")
    return f"sees {', '.join(sorted(names))}"


def _tc() -> str:
    run("tc", "qdisc", "show")
    for module in ("sch_cake", "ifb"):
        if not Path("/sys/module", module).exists():
            try:
                run("modprobe", "-n", module)
            except DeviceError:
                raise DeviceError(f"the kernel has no {module} module") from None
    return "cake and ifb are there"


def _nftables(router: Router) -> str:
    script = rules.install(router.guest_bridge, "wan", ())
    if router.tunnel:
        script = rules.install_tunnelled(router.guest_bridge, "192.0.2.0/24", "192.0.2.1")
    run("nft", "--check", "-f", "-", script=script)
    listing("tables")
    return "accepts the agent's rules"


def _offload() -> str:
    if listing("flowtables").offloads_flows:
        raise DeviceError(OFFLOAD)
    return "off"


def _line(router: Router) -> str:
    way, line = router.network.describe_way(), router.line()
    return f"{way}, {line.down_mbps:g} Mbit/s down and {line.up_mbps:g} up"


def _clock() -> str:
    if (wall := clock.wall()) is None:
        raise DeviceError("the time has not been set")
    return f"{wall:%Y-%m-%d %H:%M}, local time"


def _broker(config: Config) -> str:
    # A second connection under the AP's certificate could push the running agent's off the broker.
    if running := console.ask(config.router.run_folder, "status"):
        failure = running["broker_failure"] or status.silence(running)
    else:
        try:
            from ap_agent.daemon.broker import Attempt
        except ImportError as error:
            raise DeviceError(f"Python's {error.name} is not installed") from None
        topic = protocol.topic(config.settings.zone, config.settings.ap, "directive")
        with closing(
            Attempt(config.broker, f"doctor-{os.urandom(4).hex()}", topic, lambda _: None)
        ) as attempt:
            attempt.open()
            failure = attempt.failure
    if failure:
        raise DeviceError(failure)
    security = "with TLS" if config.broker.ca_file else "unencrypted"
    return f"{config.broker.broker_host}:{config.broker.port}, {security}"
