"""Who the gateway says is signed in where, and so how much of a tunnelled AP's bid to believe."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from ap_agent.protocol import MAX_STATIONS, Bid, Station, Tunnel
from controller.ledger.records.settlement import GatewayView
from controller.messaging.tunnels import SignIn, Tally, is_gateways, token_at

MEMORY_SECONDS = 600.0
"""hostapd may list a station for five minutes after it has roamed, so an old token is no lie for ten."""
RECENT_EPOCHS = 2


class _Whereabouts(NamedTuple):
    ap: str
    since: float
    ended: bool


class SignIns:
    def __init__(self, epoch_seconds: float) -> None:
        self._recent_seconds = RECENT_EPOCHS * epoch_seconds
        self._memory_seconds = max(MEMORY_SECONDS, 2 * self._recent_seconds)
        self.tunnels: dict[str, Tunnel] = {}
        self.caught: set[str] = set()
        """The APs that have lately named a guest who never signed in there."""
        self._last: dict[str, _Whereabouts] = {}
        self._tokens: dict[tuple[str, str], tuple[str, float]] = {}
        """By AP and token: the customer, and when the gateway last saw it there."""
        self._nonces: dict[str, float] = {}
        self._unexplained: dict[str, set[str]] = {}
        self._doubted: dict[str, set[str]] = {}
        """What was unexplained at the last close. Its tally comes after any sign-in that could explain it."""
        self._watched: dict[str, tuple[int, float]] = {}
        """For each AP, its last tally's epoch, and since when its tallies have been whole and unbroken."""

    def is_news(self, sign_in: SignIn, now: float) -> bool:
        """True only the first time that it is asked of one message."""
        if sign_in.nonce in self._nonces:
            return False
        if sign_in.nonce:
            self._nonces[sign_in.nonce] = now
        return True

    def is_repeat(self, tally: Tally, epoch: int) -> bool:
        """QoS 1 may deliver a tally again, however much later."""
        return tally.ap in self._watched and epoch <= self._watched[tally.ap][0]

    def note(self, customer: str, ap: str, ended: bool, since: float, now: float) -> None:
        self._tokens[ap, token_at(customer, ap)] = (customer, now)
        last = self._last.get(customer)
        if last and last.ap != ap and (ended or (since < last.since and not last.ended)):
            return  # It has signed in elsewhere since.
        stayed = last and last.ap == ap and (ended or not last.ended)
        self._last[customer] = _Whereabouts(ap, last.since if last and stayed else since, ended)

    def forget(self, customer: str) -> None:
        self._last.pop(customer, None)

    def take_tally(self, tally: Tally, epoch: int, now: float) -> None:
        ap = tally.ap
        if tally.tunnel:
            self.tunnels[ap] = tally.tunnel
        for stay in tally.guests:
            self.note(stay.customer, ap, stay.ended, now - stay.seconds, now)
        last_epoch, since = self._watched.get(ap, (-math.inf, now))
        since = since if tally.whole and epoch - last_epoch <= 1 else now
        self._watched[ap] = (epoch, since)
        unknown = any((ap, token) not in self._tokens for token in self._doubted.pop(ap, ()))
        if unknown and now - since >= self._memory_seconds:
            self.caught.add(ap)

    def is_at(self, customer: str | None, ap: str) -> bool:
        last = self._last.get(customer or "")
        return last is not None and last.ap == ap and not last.ended

    def view(self, tally: Tally, seated: Sequence[str], now: float) -> GatewayView:
        """Of a lease whose seats hold these customers, once `take_tally` has had the tally."""
        seen = (self._tokens.get((tally.ap, token_at(c, tally.ap)), (c, -math.inf)) for c in seated)
        absent = frozenset(
            seat for seat, (c, at) in enumerate(seen) if is_gateways(c) and now - at >= self._recent_seconds
        )
        carried = sum(stay.down_bytes + stay.up_bytes for stay in tally.guests if stay.customer in seated)
        return GatewayView(tally.linked, carried, absent)

    def vetted(self, ap: str, bid: Bid, now: float) -> Bid:
        """Each guest under the name of its customer, and with no link unless it last signed in here."""
        if bid.tunnel_key is None:
            return replace(bid, stations=tuple(s for s in bid.stations if not is_gateways(s.identity)))
        return replace(bid, stations=tuple(self._signed_in(ap, bid, now)))

    def open_epoch(self, now: float) -> None:
        self.caught, self._doubted, self._unexplained = set(), self._unexplained, {}
        self._tokens = {
            key: seen for key, seen in self._tokens.items() if now - seen[1] < self._memory_seconds
        }
        self._nonces = {nonce: at for nonce, at in self._nonces.items() if now - at < self._memory_seconds}
        known = {customer for customer, _ in self._tokens.values()}
        self._last = {customer: last for customer, last in self._last.items() if customer in known}

    def _signed_in(self, ap: str, bid: Bid, now: float) -> Iterator[Station]:
        for station in (station for station in bid.stations if station.identity is not None):
            customer, seen_at = self._tokens.get((ap, station.identity or ""), (None, now))
            if customer is None:
                if len(unexplained := self._unexplained.setdefault(ap, set())) < MAX_STATIONS:
                    unexplained.add(station.identity or "")
            elif (last := self._last.get(customer)) and last.ap == ap:
                seconds = station.welcomed_seconds
                # One sign-in bears out one welcome, which began soon after it.
                if seconds is None or last.ended or now - seconds > last.since + self._recent_seconds:
                    seconds = None
                else:
                    seconds = min(seconds, now - last.since)
                yield replace(station, identity=customer, welcomed_seconds=seconds)
            elif last and now - seen_at < self._recent_seconds:
                # It has just moved, and its new AP may not have bid since. What it heard of others stands.
                own = {radio.bssid for radio in bid.radios}
                hears = tuple(sighting for sighting in station.hears if sighting.bssid not in own)
                yield Station(station.mac, station.radio, identity=customer, hears=hears)
