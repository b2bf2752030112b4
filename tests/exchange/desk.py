"""Whole epochs on made-up time, with no broker or database."""

import itertools

from ap_agent.protocol import Account, Report, Usage
from controller.exchange.clearing import clear_here
from controller.exchange.metrics import Metrics
from controller.exchange.rules.award.plan import Groundwork, make_plan
from controller.exchange.rules.market.freeze import freeze
from controller.exchange.rules.zone import Zone
from controller.ledger.records.epochs import Standing
from controller.ledger.records.members import Member
from tests.support.examples import bid, bssid, demand, radio, settings


class Desk:
    def __init__(self, customers=1, sections=None, **market):
        self.settings = settings(sections, **market)
        self.metrics = Metrics(self.settings)
        self.zone = Zone("default", self.settings, self.metrics)
        self.zone.demand.apply([demand(n, ttl_seconds=9999) for n in range(1, customers + 1)], (), 0)
        self.members = {f"ap{n}": Member("owner", bssids=(bssid(n),)) for n in range(1, 10)}
        self.forcing = ()
        self.now, self._sequence = 0, itertools.count(1)

    def bid(self, n, hears, at=20, price=1):
        radios = (radio(n, forces_moves=n in self.forcing),)
        offer = bid(n, price, hears, next(self._sequence), radios=radios)
        return self.zone.enter_bid(f"ap{n}", offer, self.now + at)

    def close(self, *prices, hears=None, paused=False, spent=0, elsewhere=frozenset()):
        for n, price in enumerate(prices, 1):
            self.bid(n, hears[n - 1] if hears else [1], price=price)
        self.now += 30
        books, standing = (
            self.zone.books(self.now),
            Standing(self.zone.epoch, paused, spent, self.members, elsewhere),
        )
        self.frozen = freeze(books, standing, self.settings)
        cleared = clear_here(self.frozen.market, self.frozen.left_out, self.settings.market.mechanism)
        plan = make_plan(
            "default",
            1,
            Groundwork(books, self.frozen),
            standing,
            cleared,
            self.zone.oldest_unsettled(),
            self.settings.market,
        )
        self.zone.open_epoch(plan, self.now)
        return plan

    def report(self, ap, epoch, held=0, connected=False, final=False, term=1, octets=0):
        account = Account(term, epoch, held, 10, (Usage(connected, held * connected, octets),), final)
        return self.zone.take_report(ap, Report("boot", next(self._sequence), (account,)), self.now + 1)

    def steered(self, result):
        return self.metrics.registry.get_sample_value(
            "airlease_steering_total", {"zone": "default", "result": result}
        )


def amounts(plan):
    return {lease.ap: lease.amount_micros for lease in plan.leases}
