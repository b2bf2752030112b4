"""Whether a zone's market is healthy, and if not, why. Its thresholds follow the shipped alerts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from controller.exchange.rules.intake.sectors import LoadSource

Level = Literal["healthy", "degraded", "down"]

USUAL_SECONDS = 3600
LEAST_SHARE_ONLINE = 0.5
GATEWAY_SILENT_EPOCHS = 4
CAP_NEAR_SHARE = 0.9

_SUMMARIES: dict[Level, str] = {
    "healthy": "The market is healthy.",
    "degraded": "The market needs attention.",
    "down": "The market is down.",
}
_APS_REMEDY = "Check the broker's port for APs, its revocation list, and the enrolment port."
_LOADS_REMEDY = "Check the feed of loads. airlease sectors list gives each load's age."
_CAP_REMEDY = "Raise market.daily_cap, or wait for midnight UTC."


@dataclass(frozen=True, slots=True)
class Cause:
    code: str
    level: Level
    text: str
    remedy: str


@dataclass(frozen=True, slots=True)
class Verdict:
    level: Level
    summary: str
    causes: list[Cause]
    """The gravest first."""


@dataclass(frozen=True, slots=True)
class Signs:
    """What a verdict rests on."""

    aps_online: int
    aps_offline: int = 0
    """Of those that have joined."""
    usual_aps_online: float = 0.0
    """The mean over `USUAL_SECONDS`."""
    is_listening: bool = False
    """The controller has had the broker for too short a time to have heard every AP."""
    paused: bool = False
    overdue_seconds: float | None = None
    """Since the last close, if the next is overdue."""
    customers: int = 0
    demand_is_silent: bool = False
    load_sources: Mapping[LoadSource, int] = field(default_factory=dict)
    gateway_silent_epochs: float = 0.0
    cap_used: float = 0.0
    cap_keeps_out: int = 0
    """Customers, at the last close."""


def judge(problems: Mapping[str, str | None], signs: Signs | None) -> Verdict:
    """`problems` are the controller's own, by the codes of `_of_the_controller`. Signs need the ledger."""
    causes = list(_of_the_controller(problems))
    if signs:
        if signs.overdue_seconds and not causes:
            text = f"No epoch has closed for {signs.overdue_seconds:,.0f} s."
            causes.append(Cause("no-epochs", "down", text, "Read the log of the controller that leads."))
        if not problems.get("broker"):  # Without it, everybody is silent.
            causes += (*_of_the_aps(signs), *_of_the_feeds(signs))
        causes += _of_the_spending(signs)
    causes.sort(key=lambda cause: -get_args(Level).index(cause.level))
    level = causes[0].level if causes else "healthy"
    return Verdict(level, _SUMMARIES[level], causes)


def _of_the_controller(problems: Mapping[str, str | None]) -> Iterator[Cause]:
    known: Sequence[tuple[str, Level, str]] = (
        ("ledger", "down", "Check the database and its disk. Nothing is leased until it is back."),
        ("broker", "down", "Check the broker. Nothing is leased until it is back."),
        ("no-epochs", "down", "Read the controller's log, and restart it if it is stuck."),
        ("broker-refuses", "degraded", "Check the broker's access rules and its limit on a message's size."),
    )
    for code, level, remedy in known:
        if text := problems.get(code):
            yield Cause(code, level, f"{text[0].upper()}{text[1:].rstrip('.')}.", remedy)


def _of_the_aps(signs: Signs) -> Iterator[Cause]:
    online, offline = signs.aps_online, signs.aps_offline
    expected = max(signs.usual_aps_online, online + offline)
    if online and online >= LEAST_SHARE_ONLINE * expected:
        return
    if not online and not offline:
        yield Cause("no-aps", "down", "No AP is in service.", "Enrol one, or see why with airlease aps.")
    elif signs.is_listening:
        text = f"The controller has just connected, and has heard {online:,} of {expected:,.0f} APs so far."
        yield Cause("aps-awaited", "degraded", text, "The others should be heard at their next bid.")
    elif not online:
        text = f"No AP is online: {_count(offline, 'AP has', 'APs have')} stopped bidding."
        yield Cause("aps-lost", "down", text, _APS_REMEDY)
    else:
        text = f"APs have been lost: {online:,} online, of {expected:,.0f} expected."
        yield Cause("aps-lost", "degraded", text, _APS_REMEDY)


def _of_the_feeds(signs: Signs) -> Iterator[Cause]:
    if signs.gateway_silent_epochs > GATEWAY_SILENT_EPOCHS:
        text = f"The gateway has been silent for {signs.gateway_silent_epochs:,.0f} epochs."
        yield Cause("gateway-silent", "down", text, "Check the gateway, and its settings for the broker.")
    if signs.demand_is_silent:
        text = "The demand feed is silent, so no customer has declared demand."
        remedy = "Check the program that sends demand. Demand lapses unless it is renewed."
        yield Cause("demand-silent", "degraded" if signs.customers else "down", text, remedy)
    if late := signs.load_sources.get("usual"):
        text = f"The load feed is late for {_count(late, 'sector', 'sectors')}, so the usual load is assumed."
        yield Cause("loads-late", "degraded", text, _LOADS_REMEDY)
    if missing := signs.load_sources.get("none"):
        text = f"The load feed is silent for {_count(missing, 'sector', 'sectors')}, where nothing is bought."
        is_total = missing == sum(signs.load_sources.values())
        yield Cause("loads-missing", "down" if is_total else "degraded", text, _LOADS_REMEDY)


def _of_the_spending(signs: Signs) -> Iterator[Cause]:
    if signs.paused:
        text = "The operator has paused the market, so nothing is leased."
        yield Cause("paused", "degraded", text, "Run airlease pause --undo to resume.")
    if signs.cap_used >= 1:
        yield Cause("cap-reached", "down", "Today's spending cap is used up.", _CAP_REMEDY)
    elif signs.cap_keeps_out:
        text = (
            f"Today's spending cap keeps {_count(signs.cap_keeps_out, 'customer', 'customers')} on cellular."
        )
        yield Cause("cap-reached", "degraded", text, _CAP_REMEDY)
    elif signs.cap_used > CAP_NEAR_SHARE:
        text = f"{int(signs.cap_used * 100)}% of today's spending cap is used."
        yield Cause("cap-near", "degraded", text, _CAP_REMEDY)


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
