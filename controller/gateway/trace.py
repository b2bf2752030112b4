"""Who held an address or a port at some time, or why the record cannot say."""

import math
from datetime import UTC, datetime
from ipaddress import IPv4Address

from controller.files import InputError
from controller.gateway.addresses import Layout, text
from controller.gateway.kernel import source_addresses
from controller.gateway.nat import NatPeriod, NatPlan, plan_of
from controller.gateway.register import ADDRESS_KEPT_SECONDS, GuestSession
from controller.gateway.settings import GatewaySettings
from controller.gateway.store import Store


class CannotKnowError(InputError):
    """The record cannot answer. That is not the same as nobody."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the gateway cannot know: {cause}")


def stamp(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def nat_history(store: Store, settings: GatewaySettings) -> list[tuple[NatPeriod, float]]:
    """Each period with its end. Sessions from before the first were those of an earlier release."""
    periods, first = store.nat_periods(), store.record_start()
    if not periods or (first is not None and first < periods[0].since):
        then = periods[0] if periods else NatPeriod(0, plan_of(settings.guests), source_addresses(settings))
        sources = () if then.plan and then.plan.public_addresses else then.sources  # It used the host's own.
        periods.insert(0, NatPeriod(-math.inf, NatPlan() if settings.guests.nat else None, sources))
    return list(zip(periods, [*(period.since for period in periods[1:]), math.inf], strict=True))


def check_time(store: Store, moment: float, within: float, now: float) -> None:
    if moment > now:
        raise CannotKnowError(f"that time is in the future; it is now {stamp(now)}. Is its offset right?")
    if (start := store.record_start()) is None:
        raise CannotKnowError("its record is empty")
    if moment < (forgotten := store.forgotten_until()) or moment + within < start:
        raise CannotKnowError(
            f"its record begins at {stamp(max(start, forgotten))}; see guests.record_days and record_rows"
        )


def holders(
    store: Store, settings: GatewaySettings, start: float, end: float, address: int | None, port: int | None
) -> list[GuestSession]:
    """`address` is a guest's own, which needs no port, or else a public one."""
    if address is not None:
        found = store.holders(start, end, address, None)
        if found or address in Layout(settings.tunnel.network).guests:
            return found
        if port is None:
            raise CannotKnowError(f"{text(address)} is not a guest's address; a public one needs its --port")
    assert port is not None
    by_serial: dict[int, GuestSession] = {}
    faults = []
    for period, until in nat_history(store, settings):
        if period.since > end:
            break
        try:
            plan, number = _block(period, address, port)
        except CannotKnowError as fault:
            faults.append(fault if until >= start else None)
            continue
        sessions = store.holders(start, end, None, number, plan)
        if until < start:
            # A connection keeps its port when the plan changes, for as long as its guest keeps its address.
            then = sessions and store.holders(until - ADDRESS_KEPT_SECONDS, until, None, number, plan)
            kept = {(session.customer, session.address) for session in then}
            sessions = [session for session in sessions if (session.customer, session.address) in kept]
        by_serial |= {session.serial: session for session in sessions}
    if not by_serial and (unanswered := next(filter(None, faults), None)):
        raise unanswered
    return [by_serial[serial] for serial in sorted(by_serial)]


def holders_before(
    store: Store, settings: GatewaySettings, time: float, address: int | None, port: int | None
) -> list[GuestSession]:
    """Those for whom it was still being kept. A gateway that is down goes on carrying them, unrecorded."""
    try:
        return holders(store, settings, time - ADDRESS_KEPT_SECONDS, time, address, port)
    except CannotKnowError:
        return []


def _block(period: NatPeriod, address: int | None, port: int) -> tuple[NatPlan, int]:
    if (plan := period.plan) is None:
        raise CannotKnowError("guests.nat was off, so look the guest's address up in your own NAT's log")
    known = ", ".join(map(text, period.sources))
    if address is None and len(plan.public_addresses) > 1:
        raise CannotKnowError(f"it had several public addresses, so give one with --address: {known}")
    if address is not None and address not in period.sources:
        alone = "; if that is translated to its own, one to one, give --port alone"
        raise CannotKnowError(
            f"{IPv4Address(address)} is neither a guest's address nor one that it knew as its own"
            + f" ({known})" * bool(known)
            + alone * (len(plan.public_addresses) < 2)
        )
    if (number := plan.number_of(address, port)) is None:
        raise CannotKnowError(f"no guest is given source port {port}; is that the destination's port?")
    return plan, number
