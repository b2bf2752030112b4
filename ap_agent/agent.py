"""The agent's core: it bids, obeys directives, and accounts for its leases.

It has no thread, socket, file or clock. Whoever runs it follows one rule: call `step` at `next_step`, and
also after anything else has happened (any other call on the agent, a change of `settings`, a station that
came or went), and publish the messages that it returns.
"""

import logging
import math
import random
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from ap_agent import __version__, protocol
from ap_agent.enforce import limits
from ap_agent.enforce.admission import WAIT_EPOCHS
from ap_agent.enforce.enforcer import Enforcer
from ap_agent.enforce.fence import Fence, IgnoredDirective
from ap_agent.enforce.lease import Lease
from ap_agent.enforce.steering import Place
from ap_agent.faults import reported_faults
from ap_agent.interfaces import Bss, DeviceError, Gate, Gateway, MemoryStore, Store, Uplink
from ap_agent.protocol import AgentInfo, Bid, Directive, Radio, Report, Station
from ap_agent.settings import Settings

log = logging.getLogger(__name__)

_LONGEST_CHECK_SECONDS = 5.0
_LISTEN_SECONDS = 2.0
"""For a newcomer's beacon reports, before the bid that names it."""


class Message(NamedTuple):
    topic: str
    payload: bytes


class Agent:
    def __init__(
        self,
        settings: Settings,
        radios: Sequence[Bss],
        uplink: Uplink,
        gate: Gate,
        store: Store | None = None,
        *,
        now: float,
        rng: random.Random | None = None,
        gateway: Gateway | None = None,
    ) -> None:
        self.settings = settings
        """May be replaced at any time, with the same `ap` and `zone`."""
        self._radios, self._uplink, self._gate, self._gateway = radios, uplink, gate, gateway
        self._rng = rng or random.SystemRandom()
        self.boot_id = f"{self._rng.getrandbits(64):016x}"
        self.directive_topic = protocol.topic(settings.zone, settings.ap, "directive")
        self.enforcer = Enforcer(radios, gate)
        self.data_cap = limits.DataCap(store or MemoryStore())
        self.directive: Directive | None = None
        """The last one accepted."""
        self.lease: Lease | None = None
        self.allowed = limits.Allowance(0.0, 0.0, "starting")
        self.unmeasured: dict[str, str] = {}
        """The radios that were left out of the last bid, and why."""
        self.platform: str | None = None
        self.failing_checks: frozenset[str] = frozenset()
        """These two are for the operator. Whoever runs the agent may set them at any time."""
        self.next_step = now

        self._fence = Fence(self.boot_id)
        self._unsettled: deque[Lease] = deque(maxlen=protocol.MAX_ACCOUNTS)
        self._bids = self._reports = 0
        self._sent_heartbeat = False
        self._reported_at = self._news_told_at = -math.inf
        self._bid_due = self._news_due = self._report_due = math.inf
        self._named_as: dict[Place, str | None] = {}
        self._newcomers: set[Place] = set()
        self._turned_away: dict[Place, tuple[Station, float]] = {}
        self._wall: datetime | None = None
        self.connected(now)

    @property
    def epoch_seconds(self) -> float:
        return self.directive.epoch_seconds if self.directive else self.settings.bid_interval_seconds

    @property
    def idle_seconds(self) -> float:
        """Between heartbeats, or 0 while the controller wants bids."""
        return self.directive.idle_seconds if self.directive else 0.0

    @property
    def has_accounts(self) -> bool:
        """Whether it holds any that the controller has yet to settle."""
        return bool(self._unsettled or self.enforcer.welcomes.accounts)

    @property
    def can_serve(self) -> bool:
        return len(self.unmeasured) < len(self._radios) and "gate" not in self.enforcer.faults

    def connected(self, now: float) -> None:
        """The broker is within reach. Jitter spreads out a fleet that reconnects all at once."""
        self._bid_due = now + self._rng.uniform(0, 0.2) * self.epoch_seconds
        self.next_step = min(self.next_step, self._bid_due)

    def bid_leaves(self, now: float) -> None:
        """Optional, just before the last step's bid is published.

        Leases are timed from bids, so on a slow router the time spent measuring would come out of them.
        """
        self._fence.bid_sent(self._bids, now)

    def transition_answered(self, mac: str, accepted: bool) -> None:
        self.enforcer.moves.answered(mac, accepted)

    def heard_of_rival(self, mac: str, now: float) -> None:
        """A station's beacon report names another BSS. For a newcomer that cannot wait for the next bid."""
        if any(place.mac == mac for place in self.enforcer.welcomes.running):
            self._bid_soon(now + self._listen_seconds() / 4)
            self.next_step = min(self.next_step, self._news_due)

    def receive(self, payload: bytes, now: float) -> bool:
        """Take in a message from `directive_topic`, and return whether it counted."""
        try:
            directive = protocol.decode(Directive, payload)
            start, afresh = self._fence.accept(directive, now)
        except (protocol.ProtocolError, IgnoredDirective) as reason:
            level = logging.INFO if isinstance(reason, IgnoredDirective) else logging.WARNING
            log.log(level, "ignored a directive: %s", reason)
            return False
        last, self.directive = self.directive, directive
        if afresh or last is None or (last.term, last.epoch) != (directive.term, directive.epoch):
            self._begin_epoch(directive, start, afresh, now)
        if last and last.idle_seconds and not directive.idle_seconds:
            self._bid_due = now + self._rng.uniform(0, 0.3) * directive.epoch_seconds
        if self._gateway and directive.tunnel:
            self._gateway.follow(directive.tunnel)
        self.enforcer.set_departures(directive.departures)
        self.enforcer.set_dismissals(directive.dismissals)
        self.next_step = now
        return True

    def step(self, now: float, wall: datetime | None = None) -> list[Message]:
        """`now` is monotonic. `wall` is the local time if it is known, for hours, tariffs and the cap."""
        self._wall = wall
        self._count_traffic(now)
        if self.lease and now >= self.lease.expiry:
            log.info("the lease of epoch %d ran out", self.lease.directive.epoch)
            self._end_lease(now, now)
        check_seconds = min(self.epoch_seconds / 3, _LONGEST_CHECK_SECONDS)
        self._enforce(self._allowance(now, 2 * check_seconds), now)

        messages = []
        if now >= self._bid_due:
            self._report_due = now
        if now >= min(self._bid_due, self._news_due):
            messages.append(self._message("bid", self._bid(now)))
        if now >= self._report_due:
            messages += self._report(now)

        serving = self.lease or self.enforcer.passage.macs
        busy = serving or self.enforcer.faults or self.settings.recognise == "identity"
        self.next_step = min(
            self._bid_due,
            self._news_due,
            self._report_due,
            self.enforcer.due,
            self.lease.expiry if self.lease else math.inf,
            now + check_seconds if busy else math.inf,
        )
        return messages

    def stop(self, now: float) -> list[Message]:
        """Release every guest, withdraw the offer, and close the accounts."""
        self.settings = replace(self.settings, paused=True)
        self._count_traffic(now)
        self._end_lease(now, now)
        self._bid_due = now
        messages = self.step(now, self._wall)
        self.data_cap.close()
        return messages

    def _begin_epoch(self, directive: Directive, start: float, afresh: bool, now: float) -> None:
        running = self.lease is not None and now < self.lease.expiry
        self.enforcer.begin_epoch(
            directive, start, self.lease.directive.guests if self.lease and running else ()
        )
        self._count_traffic(now)
        self._end_lease(start, now)
        welcomes = self.enforcer.welcomes
        if afresh:
            self._unsettled.clear()
            welcomes.accounts.clear()
        welcomes.close_epoch(directive, now)
        if directive.welcomed:
            self._report_due = now
        while self._unsettled and self._unsettled[0].directive.epoch <= directive.settled_through:
            self._unsettled.popleft()
        if directive.guests:
            self.lease = Lease(directive, start)
            self._unsettled.append(self.lease)
        # An answer to a heartbeat must not bring on the next, as an answer to a bid does.
        if not (directive.idle_seconds and self._sent_heartbeat):
            self._bid_due = now + self._rng.uniform(0.1, 0.6) * directive.epoch_seconds

    def _end_lease(self, at: float, now: float) -> None:
        if self.lease:
            self.lease.finish(at, now)
            self.lease, self._report_due = None, now

    def _count_traffic(self, now: float) -> None:
        carried = {}
        if self.enforcer.passage.macs:
            try:
                carried = dict(self._gate.carried(now))
            except DeviceError as error:
                log.warning("could not count guests' traffic: %s", error)
        if self.lease:
            self.lease.count(carried)
        self.enforcer.welcomes.count(carried)
        self.data_cap.charge(self.settings.monthly_cap_gb, self._wall, sum(map(sum, carried.values())))

    def _allowance(self, now: float, seconds: float) -> limits.Allowance:
        if self._gateway and self._gateway.state(now) == "down" and not self.settings.paused:
            return limits.Allowance(0.0, 0.0, protocol.TUNNEL_DOWN)
        cap_mbps = self.data_cap.most_mbps(self.settings.monthly_cap_gb, self._wall, seconds)
        return limits.allowance(self.settings, self._wall, self._uplink.spare(now), cap_mbps)

    def _enforce(self, allowed: limits.Allowance, now: float) -> None:
        if (
            self.allowed.down_mbps
            and not allowed.down_mbps
            and allowed.cause in ("paused", protocol.TUNNEL_DOWN)
        ):
            self._bid_due = now  # The standing bid must not win another lease.
        self.allowed = allowed
        by_identity = self.settings.recognise == "identity"
        self.enforcer.can_sign_in = self._gateway is None or self._gateway.state(now) == "open"
        delivery = self.enforcer.apply(
            self.lease, allowed, by_identity, self.epoch_seconds, now, self.settings.welcome
        )
        self._notice_newcomers(now)
        news = bool(self.enforcer.moves.results)
        if self.lease:
            was_honoured = self.lease.honoured
            passage = self.enforcer.passage  # It is empty until a guest who is known by identity comes.
            news |= self.lease.record(now, *delivery, (passage if passage.macs else allowed).up_mbps)
            if self.lease.honoured and not was_honoured:
                self._report_due = now
        if news:
            self._report_due = min(self._report_due, max(now, self._reported_at + self._report_gap_seconds()))

    def _notice_newcomers(self, now: float) -> None:
        """The controller learns of a newcomer, and that a welcome has ended, only from a bid.

        Nor has it any link for a guest who was sent here, until a bid has named that guest.
        """
        waiting = self.enforcer.waiting
        before, self._newcomers = self._newcomers, waiting | self.enforcer.welcomes.running.keys()
        if waiting - before:
            self._bid_soon(now)
        elif self._newcomers != before or self.enforcer.guests.items() - self._named_as.items():
            self._bid_soon(now + self._listen_seconds())

    def _bid_soon(self, at: float) -> None:
        self._news_due = min(self._news_due, max(at, self._news_told_at + self._report_gap_seconds()))

    def _listen_seconds(self) -> float:
        return min(_LISTEN_SECONDS, self.epoch_seconds / 8)

    def _report_gap_seconds(self) -> float:
        """Coalesces a crowd's comings and goings into sixteen reports an epoch, and as many bids."""
        return self.epoch_seconds / 16

    def _survey(self, with_stations: bool, now: float) -> tuple[list[Radio], list[Station]]:
        """What each working radio says of itself and its stations, the associated ones first."""
        radios: list[Radio] = []
        stations: list[Station] = []
        known, self.unmeasured = self.unmeasured, {}
        for bss in self._radios:
            try:
                radio = bss.describe(now)
                stations += bss.stations(now) if with_stations else ()
            except DeviceError as error:
                self.unmeasured[bss.name] = str(error)
                if bss.name not in known:
                    log.warning("%s is left out of the bid: %s", bss.name, error)
                continue
            radios.append(radio)
            self.enforcer.own_radios[radio.name] = protocol.neighbour_of(radio)
        stations = self._with_newcomers(stations, now) if with_stations else []
        return radios, sorted(stations, key=lambda station: not station.associated)

    def _with_newcomers(self, heard: Sequence[Station], now: float) -> list[Station]:
        """Mark the welcomed, and go on naming those that were turned away, which no radio hears now."""
        stations = {Place(station.radio, station.mac): station for station in heard}
        for place in self.enforcer.waiting & stations.keys():
            until = now + WAIT_EPOCHS * self.epoch_seconds
            self._turned_away[place] = (replace(stations[place], associated=False), until)
        self._turned_away = {place: kept for place, kept in self._turned_away.items() if kept[1] > now}
        for place, (station, _) in self._turned_away.items():
            if place not in stations or not stations[place].associated:
                stations[place] = station
        for place, welcome in self.enforcer.welcomes.running.items():
            if place in stations:
                stations[place] = replace(stations[place], welcomed_seconds=round(now - welcome.since, 3))
        return list(stations.values())

    def _bid(self, now: float) -> Bid:
        allowed, idle = self._allowance(now, self.epoch_seconds), bool(self.idle_seconds)
        radios, stations = self._survey(allowed.down_mbps > 0 and not idle, now)
        if idle:
            radios = [replace(radio, rates=(), nearby=()) for radio in radios]
        self._sent_heartbeat = idle
        self._named_as = {**self.enforcer.guests, **{Place(s.radio, s.mac): s.identity for s in stations}}
        self.enforcer.named = {Place(station.radio, station.mac) for station in stations}
        self._bids += 1
        self._fence.bid_sent(self._bids, now)
        if now >= self._news_due:
            self._news_told_at, self._news_due = now, math.inf
        # While directives come, each one sets the next bid's time; this is for when one is lost.
        pace = self.epoch_seconds if now < self.enforcer.lapses_at else self.settings.bid_interval_seconds
        self._bid_due = now + (self.idle_seconds or pace) * self._rng.uniform(0.95, 1.05)
        return Bid(
            boot_id=self.boot_id,
            sequence=self._bids,
            price_micros_per_hour=limits.price_micros_per_hour(self.settings, self._wall),
            capacity_mbps=_round_down(allowed.down_mbps) if self.can_serve and not idle else 0.0,
            radios=tuple(radios),
            stations=tuple(stations[: protocol.MAX_STATIONS]),
            upload_mbps=_round_down(allowed.up_mbps) if allowed.up_mbps < allowed.down_mbps else None,
            currency=self.settings.currency,
            latitude=self.settings.latitude,
            longitude=self.settings.longitude,
            tunnel_key=self._gateway.key if self._gateway else None,
            heartbeat=idle,
            agent=self._about_itself(allowed),
        )

    def _about_itself(self, allowed: limits.Allowance) -> AgentInfo:
        """Which of the owner's own limits stops an offer is the household's business, and is not told."""
        has_no_room = not allowed.down_mbps and allowed.cause == "owner-traffic"
        stops = {
            "radios": len(self.unmeasured) == len(self._radios),
            "gate": "gate" in self.enforcer.faults,
            "tunnel": allowed.cause == protocol.TUNNEL_DOWN,
            "line": has_no_room and "line" in self.failing_checks,
            "clock": allowed.cause == "out-of-hours" and self._wall is None,
        }
        faults = reported_faults(self.failing_checks, [part for part in stops if stops[part]])
        return AgentInfo(__version__, self.platform, faults)

    def _report(self, now: float) -> list[Message]:
        self._report_due = math.inf
        accounts = tuple(
            lease.account(now) for lease in self._unsettled if lease.honoured or lease.end is not None
        )
        steering, self.enforcer.moves.results = tuple(self.enforcer.moves.results), []
        welcomes = tuple(self.enforcer.welcomes.accounts)
        if not (accounts or steering or welcomes):
            return []
        self._reports += 1
        self._reported_at = now
        return [self._message("report", Report(self.boot_id, self._reports, accounts, steering, welcomes))]

    def _message(self, channel: protocol.Channel, body: Bid | Report) -> Message:
        return Message(protocol.topic(self.settings.zone, self.settings.ap, channel), protocol.encode(body))


def _round_down(mbps: float) -> float:
    return math.floor(mbps * 100 + 1e-6) / 100
