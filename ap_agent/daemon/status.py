"""What the owner is shown."""

from datetime import datetime
from typing import Any

from ap_agent.agent import Agent
from ap_agent.enforce.limits import price_micros_per_hour
from ap_agent.protocol import MICROS

_CAUSES = {
    "paused": "you have paused it",
    "out-of-hours": "it is outside your hours, or the clock is not set yet",
    "data-cap": "this month's data cap is used up",
    "owner-traffic": "your own traffic needs the line",
    "tunnel-down": "the tunnel to the operator's gateway is down",
}
_REFUSALS = {
    "bssid-taken": "the operator has this router's BSSID under another AP's name, as after enrolling again",
    "too-many-bssids": "this AP has used more BSSIDs than the operator allows",
    "not-enrolled": "the operator has not enrolled this AP",
    "revoked": "the operator has revoked this AP",
}
_DOOR_CAUSES = _CAUSES | {
    **dict.fromkeys(_REFUSALS, "the operator refuses this AP's bids"),
    "gate-down": "see the fault below",
    "cut-off": "the operator has not answered lately",
    "no-sign-in": "the operator's gateway can sign nobody in just now",
    "invented-guest": "this AP named a guest whom the operator's gateway had not signed in",
    "declined": "you have declined welcomes",
    "full": "there is no room for another guest",
    "reserve": "your price is above the most that the operator pays",
    "suspended": "the operator has suspended this AP",
    "drained": "the operator has drained this AP",
    "market-paused": "the operator has paused the market",
    "shadow": "the operator's market is not live yet",
    "daily-cap": "the operator has spent today's budget",
    "sector-idle": "the operator's cell here needs no relief just now",
    "not-needed": "at your price, other APs can give the operator's cell all that it needs",
    "welcome-limit": "it has welcomed as many as it may this hour",
}


def snapshot(agent: Agent, broker_failure: str | None, now: float, wall: datetime | None) -> dict[str, Any]:
    """It names no guest: the owner has no more need of their addresses than they have of the owner's."""
    settings, directive, lease = agent.settings, agent.directive, agent.lease
    terms, welcomes = agent.enforcer.terms, agent.enforcer.welcomes
    shut = directive.shut if directive and now < agent.enforcer.lapses_at else None
    return {
        "ap": settings.ap,
        "zone": settings.zone,
        "broker_failure": broker_failure,
        "refused": shut if shut in _REFUSALS else None,
        "bssids": sorted(radio.bssid for radio in agent.enforcer.own_radios.values()),
        "faults": agent.unmeasured | agent.enforcer.faults,
        "offer_mbps": agent.allowed.down_mbps if agent.can_serve else 0.0,
        "limited_by": agent.allowed.cause,
        "currency": directive.currency if directive else settings.currency,
        "price_micros_per_hour": price_micros_per_hour(settings, wall),
        "earned_micros": directive.earned_micros if directive else None,
        "monthly_cap_gb": settings.monthly_cap_gb,
        "month_bytes": agent.data_cap.used_bytes(wall),
        "trust": directive.trust if directive else None,
        "suspended_seconds": directive.suspended_epochs * directive.epoch_seconds if directive else 0.0,
        "door_shut_by": agent.enforcer.door.cause,
        "welcomes": {
            "price_micros_per_hour": terms and terms.price_micros_per_hour,
            "guests": len(welcomes.running),
            "recorded": welcomes.recorded,
            "recorded_micros": welcomes.recorded_micros,
        },
        "lease": lease
        and {
            "epoch": lease.directive.epoch,
            "capacity_mbps": lease.directive.capacity_mbps,
            "payment_micros": lease.directive.payment_micros,
            "seconds_left": lease.expiry - now,
            "guests": [
                {"connected": usage.connected, "down_bytes": usage.down_bytes, "up_bytes": usage.up_bytes}
                for usage in lease.account(now).guests
            ],
        },
    }


def silence(status: dict[str, Any]) -> str | None:
    seconds = status.get("silent_seconds")
    return (
        f"connected, but nothing has come from the operator for {seconds / 60:.0f} min" if seconds else None
    )


def refusal(status: dict[str, Any]) -> tuple[str, str] | None:
    """Why the operator does not count this AP's bids, and the remedy."""
    if not (reason := status.get("refused")):
        return None
    if reason == "bssid-taken":
        command = f"airlease hand-over {' '.join(status['bssids'])} --to {status['ap']}"
        return _REFUSALS[reason], f"Ask the operator to run: {command}"
    return _REFUSALS[reason], "Ask the operator for a new token, and join with it."


def render(status: dict[str, Any]) -> str:
    return "\n".join(f"{label:<9}{text}" for label, text in as_rows(status))


def as_rows(status: dict[str, Any]) -> list[tuple[str, str]]:
    """For the terminal and the LuCI page alike."""

    def money(micros: int) -> str:
        whole, fraction = divmod(micros, MICROS)
        return f"{whole}.{f'{fraction:06}'.rstrip('0'):0<2} {status['currency'] or ''}".strip()

    offer = f"{status['offer_mbps']:.1f} Mbit/s at {money(status['price_micros_per_hour'])} an hour"
    if not status["offer_mbps"]:
        cause = status["limited_by"]
        at_fault = status["faults"] and cause != "paused"
        offer = "nothing: " + ("see the fault below" if at_fault else _CAUSES.get(cause, "starting"))
    shut_by, welcomes = (
        status.get("door_shut_by"),
        status.get("welcomes", {}),
    )  # An older agent may be running.
    rows = [
        ("AP", f"{status['ap']}, in zone {status['zone']}"),
        ("Broker", status["broker_failure"] or silence(status) or "connected"),
        *zip(("Refused", ""), refusal(status) or (), strict=False),
        *([("Tunnel", tunnel["trouble"] or "up")] if (tunnel := status.get("tunnel")) else []),
        ("Offer", offer),
        *([("Door", f"shut to newcomers: {_DOOR_CAUSES.get(shut_by, shut_by)}")] if shut_by else []),
        *(("Fault", f"{part}: {fault}") for part, fault in status["faults"].items()),
    ]
    if (trust := status.get("trust")) is not None and trust < 1:
        rows.append(
            ("Trust", f"{trust:.0%}: by the operator's figures, guests got that share of what was leased")
        )
    if seconds := status.get("suspended_seconds"):
        rows.append(("", f"It fell below half, so you are suspended for {seconds / 60:.0f} min more."))
        rows.append(("", "Check that down_mbps and up_mbps are your line's real rates."))
    if lease := status["lease"]:
        terms = f"{lease['capacity_mbps']:g} Mbit/s for {money(lease['payment_micros'])}"
        rows.append(("Lease", f"{terms}, ending in {lease['seconds_left']:.0f} s unless renewed"))
        for number, guest in enumerate(lease["guests"], 1):
            state = "connected" if guest["connected"] else "expected"
            traffic = f"{guest['down_bytes'] / 1e6:.1f} MB down and {guest['up_bytes'] / 1e6:.1f} MB up"
            rows.append((f"Guest {number}", f"{state}, {traffic} under this lease"))
    else:
        rows.append(("Lease", "none"))
    if (price := welcomes.get("price_micros_per_hour")) is not None:
        rows.append(("Welcome", f"{welcomes['guests']} served now, at {money(price)} an hour each"))
    if welcomes.get("recorded"):
        total = money(welcomes["recorded_micros"])
        rows.append(("Welcomed", f"{welcomes['recorded']} since the agent started, for {total}"))
    if status["monthly_cap_gb"] is not None:
        rows.append(
            ("Data", f"{status['month_bytes'] / 1e9:.2f} of {status['monthly_cap_gb']:g} GB this month")
        )
    earned = status["earned_micros"]
    rows.append(("Earned", "not known until the operator answers a bid" if earned is None else money(earned)))
    return rows
