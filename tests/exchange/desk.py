"""Whole epochs through the real close, on simulated time and with no broker or database."""

import asyncio
import itertools

from ap_agent.protocol import Account, Report, Usage
from controller.exchange.clearing import clear_here
from controller.exchange.closing import Closer
from controller.exchange.metrics import Metrics
from controller.exchange.rules.zone import Zone
from controller.ledger.records.epochs import Standing
from controller.ledger.records.members import Member
from tests.support.examples import bid, bssid, demand, radio, settings


class CloserWithoutLedger(Closer):
    """The daemon's close, but for its reads and writes. The test says what the ledger holds."""

    async def admit(self, books):
        return self.standing

    async def holders(self, bssids):
        return {bssid: ap for ap, member in self.standing.members.items() for bssid in member.bssids}

    async def catch_up(self, epoch):
        assert epoch == self.standing.last_epoch

    async def commit(self, plan, archive):
        assert plan.summary.epoch == self.standing.last_epoch + 1


class Desk:
    def __init__(self, customers=1, sections=None, **market):
        self.settings = settings(sections, **market)
        self.metrics = Metrics(self.settings)
        self.zone = Zone("default", self.settings, self.metrics)
        self.zone.demand.apply([demand(n, ttl_seconds=9999) for n in range(1, customers + 1)], (), 0)
        self.members = {f"ap{n}": Member("owner", bssids=(bssid(n),)) for n in range(1, 10)}
        self.forcing = ()
        self.now, self._sequence = 0, itertools.count(1)
        self._closer = CloserWithoutLedger(
            self.zone, self.settings, None, self.metrics, self, lambda *_: None, lambda: self.now
        )

    def bid(self, n, hears, at=20, price=1):
        radios = (radio(n, forces_moves=n in self.forcing),)
        offer = bid(n, price, hears, next(self._sequence), radios=radios)
        return self.zone.enter_bid(f"ap{n}", offer, self.now + at)

    def close(self, *prices, hears=None, paused=False, spent=0, elsewhere=frozenset()):
        for n, price in enumerate(prices, 1):
            self.bid(n, hears[n - 1] if hears else [1], price=price)
        self.now += 30
        self._closer.standing = Standing(self.zone.epoch, paused, spent, self.members, elsewhere)
        return asyncio.run(self._closer.close(1, self.zone.end_bidding(self.now)))

    async def clear(self, market, left_out, meanwhile):
        self.market, self.left_out = market, left_out
        return clear_here(market, left_out, self.settings.market.mechanism), meanwhile()

    def report(self, ap, epoch, held=0, connected=False, final=False, term=1, octets=0):
        account = Account(term, epoch, held, 10, (Usage(connected, held * connected, octets),), final)
        return self.zone.take_report(ap, Report("boot", next(self._sequence), (account,)), self.now + 1)

    def steered(self, result):
        return self.metrics.registry.get_sample_value(
            "airlease_steering_total", {"zone": "default", "result": result}
        )


def amounts(plan):
    return {lease.ap: lease.amount_micros for lease in plan.leases}
