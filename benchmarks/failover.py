"""A leader is killed halfway through a close, when its leases are already in their grace.

`python -m benchmarks.failover`. Every AP runs the real agent, and is the judge of its own lease.
"""

import math
import signal
import time

from benchmarks.figures import report, run_parts
from benchmarks.rig import MeteredFleet, rig, town
from tests.support.servers import Postgres

LULL_SECONDS = 0.1


class StillFleet(MeteredFleet):
    """Nobody walks, so that whoever loses WiFi has lost it to the failover.

    One process plays every agent, so while directives pour in it reads them before it does any other work.
    A real agent never waits behind its neighbours. Here each still waits for those read before its own.
    """

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.expiries, self.margins = {}, {}
        """By AP: when its agent will end its lease, and the least that was left of one when renewed."""
        self._renewed_at = 0.0

    def live_one_epoch(self, turn):
        self.send_demand(self.city.walkers[turn % 4 :: 4])

    def receive(self, ap, payload):
        super().receive(ap, payload)
        lease, before = self.agents[ap].lease, self.expiries.get(ap)
        self.expiries[ap] = expiry = lease.expiry if lease else None
        if before and before != expiry:
            self._renewed_at = time.monotonic()
            self.margins[ap] = min(self.margins.get(ap, math.inf), before - self._renewed_at)

    def _step(self, ap):
        if time.monotonic() < self._renewed_at + LULL_SECONDS:
            self.wake(ap, time.monotonic() + 5 * LULL_SECONDS)
        else:
            super()._step(ap)


def town_failover() -> bool:
    return _fail_over(1_000, 10, 5)


def district_failover() -> bool:
    return _fail_over(5_000, 30, 15)


def city_failover() -> bool:
    return _fail_over(10_000, 30, 15)


def city_failover_with_more_grace() -> bool:
    return _fail_over(10_000, 30, 24)


def _fail_over(aps, epoch_seconds, grace_seconds):
    server, market = Postgres(), {"grace_seconds": grace_seconds}
    try:
        with rig(epoch_seconds) as bench:
            broker, ledger, homes = bench.broker(), {"url": server.new_database()}, town(aps)
            leader = bench.trial_controller(broker.port, 5 * aps, market, ledger=ledger).start()
            fleet = bench.fleet(homes, broker.port, kind=StillFleet)
            bench.await_epoch(leader, 1)
            standby = bench.trial_controller(broker.port, 5 * aps, market, ledger=ledger).start()
            time.sleep(epoch_seconds - bench.await_epoch(leader, 5)[-1]["seconds"] / 2)
            leader.stop(signal.SIGKILL)
            killed, directed, fleet.margins = time.monotonic(), math.inf, {}
            leased = [ap for ap, expiry in list(fleet.expiries.items()) if expiry]
            served = kept = fleet.connected()
            while time.monotonic() < killed + 0.8 * epoch_seconds:
                kept = kept & fleet.connected()
                if standby.events("epoch_cleared"):
                    directed = min(directed, time.monotonic())
                time.sleep(epoch_seconds / 100)
            margins, name = [fleet.margins.get(ap, -math.inf) for ap in leased], f"failover, {aps:,} APs"
            report(f"{name}: epochs that the leader closed", len(leader.events("epoch_cleared")))
            report(f"{name}: from the kill to the standby's last directive", directed - killed, "s")
            report(f"{name}: least left of an agent's lease when the next came", min(margins), "s")
            held = [
                report(
                    f"{name}: leases that ran out, of {len(leased):,}", sum(m <= 0 for m in margins), most=0
                ),
                report(f"{name}: customers dropped, of {len(served):,}", len(served - kept), most=0),
            ]
            return all(held)
    finally:
        server.remove()


if __name__ == "__main__":
    run_parts(town_failover, district_failover, city_failover, city_failover_with_more_grace)
