"""The demand book: who the customers are now, and what each needs."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from ap_agent.protocol import Station
from controller.files.demand import Demand
from controller.messaging.messages import RefusedError
from controller.messaging.tunnels import is_gateways
from controller.settings.model import PresenceSettings

# An AP measures the traffic and could lie about it, so it may move an estimate only so far.
LEAST_OF_DECLARED, MOST_OF_DECLARED = 0.25, 2.0
# Smaller changes are ignored, because each one can move customers.
WORTH_CHANGING = 0.25
# People walk: a handset's scan goes stale sooner than its demand.
SCAN_LIFE_SECONDS = 120
# No demand lives longer, so after this a peer cannot bring a withdrawn one back.
WITHDRAWAL_SECONDS = 86_400
# A sector that has emptied stays listed overnight.
EMPTY_SECTOR_SECONDS = 86_400


@dataclass(frozen=True, slots=True)
class Need:
    demand: Demand
    received_at: float
    mbps: float
    """The declared demand, until measured traffic refines it."""
    declared_at: float
    """When the declared demand last changed."""
    by_presence: bool = False
    """Nobody declared it: an AP named its identity, or its MAC address."""

    def seconds_left(self, now: float) -> float:
        return self.received_at + self.demand.ttl_seconds - now

    def within_bounds(self, mbps: float) -> float:
        declared = self.demand.demand_mbps
        return min(max(mbps, declared * LEAST_OF_DECLARED), declared * MOST_OF_DECLARED)

    def scan_is_fresh(self, now: float) -> bool:
        return bool(self.demand.scan) and now - self.received_at <= SCAN_LIFE_SECONDS


def presence_id(identity: str, realms: Collection[str]) -> str | None:
    """The customer that an identity of these realms stands for. Every controller gives the same answer."""
    user, _, realm = identity.rpartition("@")
    if realm.lower() not in realms or user.lower() in ("", "anonymous"):  # Many share an outer identity.
        return None
    return _named_after(identity)


def demand_by_presence(station: Station, rules: PresenceSettings, seconds: float) -> Demand | None:
    """What a station is taken to need, if being there makes it a customer."""
    if station.identity and (customer := presence_id(station.identity, rules.realms)):
        return Demand(customer, rules.demand_mbps, identity=station.identity, ttl_seconds=seconds)
    # An agent calls a station associated only after the handshake, which proves the passphrase.
    if rules.passphrase and station.associated and station.identity is None:
        return Demand(_named_after(station.mac), rules.demand_mbps, (station.mac,), ttl_seconds=seconds)
    return None


def _named_after(name: str) -> str:
    return f"presence-{hashlib.sha256(name.encode()).hexdigest()[:24]}"


class DemandBook:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.needs: dict[str, Need] = {}
        self.on_change: Callable[[str], None] = lambda _: None
        """Takes each customer whose declared demand is set, cut down or withdrawn. A lapse is no change."""
        self._by_mac: dict[str, str] = {}
        self._by_identity: dict[str, str] = {}
        self.withdrawn_at: dict[str, float] = {}
        """Oldest first, near enough."""
        self._present: dict[str | None, str] = {}
        """Customers by presence, each under its identity or else its MAC address."""
        self.sectors_left_at: dict[str, float] = {}
        """When a customer last left each sector, oldest first."""
        self._fed_at = self._lapsed_at = -math.inf

    def apply(self, customers: Sequence[Demand], withdraw: Iterable[str], now: float) -> None:
        new = sum(demand.id not in self.needs for demand in customers)
        if len(self.needs) + new > self._limit:
            raise RefusedError("full", f"the zone would exceed limits.customers_per_zone ({self._limit})")
        self._fed_at = max(self._fed_at, now)
        for customer in withdraw:
            self._note_left(self._remove(customer), now)
            self.withdrawn_at.pop(customer, None)
            self.withdrawn_at[customer] = now
            self.on_change(customer)
        for demand in customers:
            self.withdrawn_at.pop(demand.id, None)
            self.on_change(demand.id)
            for name in (demand.identity, *demand.macs):
                if name in self._present:
                    self._remove(self._present[name])
            before = self._remove(demand.id)
            if before and before.demand.sector != demand.sector:
                self._note_left(before, now)
            self._take_names(demand)
            if before:  # With one string object for a customer, a close looks its links up by address.
                demand = before.demand if demand == before.demand else replace(demand, id=before.demand.id)
            if before and before.demand.demand_mbps == demand.demand_mbps:
                self.needs[demand.id] = Need(demand, now, before.mbps, before.declared_at)
            else:
                self.needs[demand.id] = Need(demand, now, demand.demand_mbps, now)
            self._by_mac.update(dict.fromkeys(demand.macs, demand.id))
            if demand.identity:
                self._by_identity[demand.identity] = demand.id

    def feed_is_silent(self, is_required: bool) -> bool:
        """All declared demand has lapsed unrenewed, or none ever came. A feed that withdrew it is alive."""
        has_stopped = self._lapsed_at > self._fed_at or (is_required and self._fed_at == -math.inf)
        return has_stopped and all(need.by_presence for need in self.needs.values())

    def last_word_at(self, customer: str) -> float:
        """When the operator last declared or withdrew its demand, as far as this controller knows."""
        need = self.needs.get(customer)
        return (
            need.received_at if need and not need.by_presence else self.withdrawn_at.get(customer, -math.inf)
        )

    def note_presence(self, station: Station, demand: Demand, now: float) -> None:
        """Begin or renew this demand for the station, unless the operator has declared its own."""
        if self.customer_of(station) in (None, demand.id):
            self._renew_presence(demand, now)

    def note_sign_in(self, demand: Demand, now: float) -> None:
        """The same, on the gateway's word."""
        if self.customer_known_as(demand.identity) in (None, demand.id):
            self._renew_presence(demand, now)

    def customer_known_as(self, identity: str | None) -> str | None:
        return self._by_identity.get(identity or "") or self._present.get(identity)

    def customer_of(self, station: Station) -> str | None:
        """What is declared comes first. There an identity outranks a MAC address, which anybody can wear."""
        if station.identity in self._by_identity or is_gateways(station.identity):
            return self.customer_known_as(station.identity)
        return self._by_mac.get(station.mac) or self._present.get(station.identity or station.mac)

    def refine(self, customer: str, measured_mbps: float) -> None:
        if (need := self.needs.get(customer)) is None:
            return
        target = need.within_bounds(measured_mbps)
        if abs(target - need.mbps) > WORTH_CHANGING * need.mbps:
            self.needs[customer] = replace(need, mbps=(need.mbps + target) / 2)

    def refine_by_ap(self, customer: str, reported_mbps: float) -> None:
        """On an AP's word alone, nobody needs more than was declared: that could rule out a smaller rival."""
        if need := self.needs.get(customer):
            self.refine(customer, min(reported_mbps, max(need.demand.demand_mbps, need.mbps)))

    def refine_by_operator(self, customer: str, offered_mbps: float, delivered_mbps: float) -> None:
        """Only upward, since an observation may cover a moment. Past the declared, by what got through."""
        if need := self.needs.get(customer):
            mbps = min(offered_mbps, max(need.demand.demand_mbps, delivered_mbps))
            self.refine(customer, max(mbps, need.mbps))

    def adopt(self, customer: str, leased_mbps: float, leased_at: float) -> None:
        """Take over another controller's estimate, unless the operator has declared anew since."""
        need = self.needs.get(customer)
        if need and need.mbps != leased_mbps and need.declared_at <= leased_at:
            self.needs[customer] = replace(need, mbps=need.within_bounds(leased_mbps))

    def expire(self, now: float, offloaded: Mapping[str, object]) -> None:
        """Drop lapsed demand, and the measurements of customers who are back on cellular."""
        surplus = len(self.withdrawn_at) - self._limit
        for n, (customer, at) in enumerate(list(self.withdrawn_at.items())):
            if n >= surplus and now - at < WITHDRAWAL_SECONDS:
                break
            del self.withdrawn_at[customer]
        for customer, need in list(self.needs.items()):
            if need.seconds_left(now) <= 0:
                self._note_left(self._remove(customer), now)
                if not need.by_presence:
                    self._lapsed_at = max(self._lapsed_at, need.received_at + need.demand.ttl_seconds)
            elif need.mbps != need.demand.demand_mbps and customer not in offloaded:
                self.needs[customer] = replace(need, mbps=need.demand.demand_mbps)
        recent = list(self.sectors_left_at.items())[-self._limit :]
        self.sectors_left_at = {sector: at for sector, at in recent if now - at < EMPTY_SECTOR_SECONDS}

    def _note_left(self, need: Need | None, now: float) -> None:
        if need and need.demand.sector:
            self.sectors_left_at.pop(need.demand.sector, None)
            self.sectors_left_at[need.demand.sector] = now

    def _renew_presence(self, demand: Demand, now: float) -> None:
        before = self.needs.get(demand.id)
        if before and before.by_presence:
            self.needs[demand.id] = replace(before, demand=demand, received_at=now)
        elif not before and len(self.needs) < self._limit:
            self.needs[demand.id] = Need(demand, now, demand.demand_mbps, -math.inf, by_presence=True)
            self._present[demand.identity or demand.macs[0]] = demand.id

    def _take_names(self, demand: Demand) -> None:
        """One station is one customer. Whoever had these names loses them, and goes if it has no other."""
        holders = {self._by_mac.get(mac) for mac in demand.macs} | {
            self._by_identity.get(demand.identity or "")
        }
        for holder in filter(None, holders):
            self.on_change(holder)
            need = self.needs[holder]
            macs = tuple(mac for mac in need.demand.macs if mac not in demand.macs)
            identity = None if need.demand.identity == demand.identity else need.demand.identity
            if macs or identity:
                self.needs[holder] = replace(need, demand=replace(need.demand, macs=macs, identity=identity))
            else:
                self._remove(holder)

    def _remove(self, customer: str) -> Need | None:
        need = self.needs.pop(customer, None)
        if need and need.by_presence:
            del self._present[need.demand.identity or need.demand.macs[0]]
        elif need:
            for mac in need.demand.macs:
                if self._by_mac.get(mac) == customer:
                    del self._by_mac[mac]
            if need.demand.identity and self._by_identity.get(need.demand.identity) == customer:
                del self._by_identity[need.demand.identity]
        return need
