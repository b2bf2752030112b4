"""Demand that nobody declared: customers whom an AP sees, or who have signed in at the gateway."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from ap_agent.protocol import MAX_GUESTS, Bid, Station
from controller.exchange.rules.intake.demand import DemandBook, demand_by_presence
from controller.exchange.rules.intake.signins import SignIns
from controller.files.demand import Demand
from controller.messaging.tunnels import SignIn
from controller.settings import Settings

PRESENCE_EPOCHS = 4
"""Demand by presence lapses this long after a bid last named the customer, or it signed out."""
SIGNED_IN_EPOCHS = 10
"""Or this long after the gateway last spoke of it, so that its guests outlast a restart."""


class Presence:
    def __init__(self, settings: Settings, demand: DemandBook, sign_ins: SignIns) -> None:
        self._rules, self._epoch_seconds = settings.presence, settings.market.epoch_seconds
        self._demand, self._sign_ins = demand, sign_ins
        self._introduced: Counter[str] = Counter()

    def open_epoch(self, now: float) -> None:
        self._sign_ins.open_epoch(now)
        self._introduced.clear()

    def vetted(self, ap: str, bid: Bid, now: float) -> Bid:
        """The bid, less what the gateway does not confirm. Its stations of our realms become customers."""
        if self._rules.gateway:
            bid = self._sign_ins.vetted(ap, bid, now)
        elif bid.tunnel_key:  # With no gateway to speak, every lease would seem to fall in an outage.
            bid = replace(bid, tunnel_key=None)
        if self._rules.realms or self._rules.passphrase:
            self._introduce(ap, bid.stations[:MAX_GUESTS], now)
        return bid

    def take_sign_in(self, sign_in: SignIn, now: float) -> None:
        if not self._sign_ins.is_news(sign_in, now):
            return
        customer = sign_in.customer
        self._sign_ins.note(customer, sign_in.ap, sign_in.state != "in", now, now)
        self.renew(customer, sign_in.ap, now)
        if sign_in.state == "revoked":
            self._sign_ins.forget(customer)
            self._demand.apply((), [self._demand.customer_known_as(customer) or customer], now)

    def renew(self, customer: str, ap: str, now: float) -> None:
        """The gateway has spoken of this customer."""
        epochs = SIGNED_IN_EPOCHS if self._sign_ins.is_at(customer, ap) else PRESENCE_EPOCHS
        mbps, seconds = self._rules.demand_mbps, epochs * self._epoch_seconds
        self._demand.note_sign_in(Demand(customer, mbps, identity=customer, ttl_seconds=seconds), now)

    def _introduce(self, ap: str, stations: Iterable[Station], now: float) -> None:
        """An AP may add only so many customers in an epoch, or it could fill the zone with invented ones."""
        seconds = PRESENCE_EPOCHS * self._epoch_seconds
        for station in stations:
            if demand := demand_by_presence(station, self._rules, seconds):
                is_new = self._demand.customer_of(station) is None
                self._introduced[ap] += is_new
                if not is_new or self._introduced[ap] <= MAX_GUESTS:
                    self._demand.note_presence(station, demand, now)
