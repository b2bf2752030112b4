"""Four zones, each with a standby, on one PostgreSQL and under one cap: `python -m benchmarks.zones`.

The zones are the quarters of one city, and all close at about the same moment, so they contend for the
customers on their borders. One leader is killed on the way, and the cap runs out before the end.
"""

import signal
import time
from collections import Counter
from statistics import median

from sqlalchemy import text

from ap_agent.protocol import MICROS
from benchmarks.figures import report, run_parts
from benchmarks.rig import cpu_seconds, memory_mb, rig, town
from controller.ledger.billing.statements import imbalances
from controller.ledger.storage.schema import DAY_SECONDS
from tests.support.servers import Postgres

APS, EPOCH_SECONDS, EPOCHS, KILL_AFTER = 10_000, 30, 14, 5
CAP = 100
"""About what eight epochs cost."""


class Witness:
    """Judges by the directives alone, as the APs get them, and not by the ledger."""

    def __init__(self):
        self._leased, self._zone_of = {}, {}
        """By customer: each zone's latest directive that names it, and the last zone to do so."""
        self.twice = self.crossings = self.seats = self.promised_micros = 0

    def take(self, point):
        directive = point.directive
        self.promised_micros += directive.get("payment_micros", 0) + directive.get(
            "welcome_payment_micros", 0
        )
        until = point.start + directive["epoch_seconds"] + directive["grace_seconds"]
        for guest in directive.get("guests", ()):
            leases = self._leased.setdefault(mac := guest["macs"][0], {})
            leases[point.zone] = (point, directive["epoch"], until)
            self.twice += any(
                other.zone != point.zone and other.directive["epoch"] == epoch and time.monotonic() < end
                for other, epoch, end in leases.values()
            )
            self.crossings += self._zone_of.get(mac, point.zone) != point.zone
            self._zone_of[mac] = point.zone
            self.seats += 1


def zones() -> bool:
    if (left := DAY_SECONDS - time.time() % DAY_SECONDS) < 2 * EPOCHS * EPOCH_SECONDS:
        time.sleep(left)  # The cap starts afresh at midnight.
    server = Postgres()
    try:
        with rig(EPOCH_SECONDS) as bench:
            return _run(bench, {"url": server.new_database()})
    finally:
        server.remove()


def _run(bench, ledger):
    broker, homes, witness = bench.broker(), town(APS), Witness()
    middle = [median(home.point[axis] for home in homes.homes) for axis in (0, 1)]

    def zone_of(home):
        x, y = home.point
        return ("north" if y > middle[1] else "south") + ("-east" if x > middle[0] else "-west")

    def start(names):
        started = [bench.trial_controller(broker.port, CAP, zones=[n], ledger=ledger) for n in names]
        for controller in started:
            controller.start(wait=False)
        return [controller.await_ready() for controller in started]

    names = sorted(set(map(zone_of, homes.homes)))
    leaders = start(names)
    crowd = bench.crowd(homes, broker.port, zone_of)
    crowd.on_directive = witness.take
    for leader in leaders:
        bench.await_epoch(leader, 1)
    standbys = start(names)
    everybody = [*leaders, *standbys]
    bench.await_epoch(leaders[0], KILL_AFTER - 2)
    cpu = [cpu_seconds(controller) for controller in everybody]
    bench.await_epoch(leaders[0], KILL_AFTER)
    cpu = [(cpu_seconds(controller) - before) / 2 for controller, before in zip(everybody, cpu, strict=True)]
    memory = [memory_mb(controller) for controller in everybody]
    time.sleep(EPOCH_SECONDS / 2)
    leaders[0].stop(signal.SIGKILL)
    bench.await_epoch(leaders[1], EPOCHS)

    events = [event for controller in everybody for event in controller.events("epoch_cleared")]
    closes = sorted(event["seconds"] for event in events)
    missed = Counter(e["cause"] for controller in everybody for e in controller.events("epoch_not_leased"))
    with leaders[1].ledger() as books, books.reading() as db:
        recorded = db.scalar(text("SELECT sum(amount_micros + welcome_micros) FROM epochs"))
        unbalanced = len(imbalances(books))
    report("zones: close to last directive, median", median(closes), "s")
    report("zones: close to last directive, worst", closes[-1], "s")
    for role, part in (("leader", slice(4)), ("standby", slice(4, None))):
        report(f"zones: a {role}'s CPU an epoch, median", median(cpu[part]), "s")
        report(f"zones: a {role}'s peak memory, median", median(memory[part]), "MB")
    report("zones: the cap's share that was spent", witness.promised_micros / MICROS / CAP * 100, "%")
    print(*(f"zones: {count} not leased: {cause}" for cause, count in missed.items()), sep="\n", end="")
    return all(
        [
            report(f"zones: customers leased twice, in {witness.seats:,} seats", witness.twice, most=0),
            report("zones: customers leased across a border", witness.crossings, least=1),
            report("zones: promised in directives", witness.promised_micros / MICROS, most=CAP),
            report("zones: promised in the ledger", float(recorded) / MICROS, most=CAP),
            report("zones: imbalances in the books", unbalanced, most=0),
            report(f"zones: epochs not leased, beside {len(events)}", missed.total(), most=0),
            report("zones: epochs closed by the standby", len(standbys[0].events("epoch_cleared")), least=1),
            report("zones: needless takeovers", sum(bool(s.events("leading")) for s in standbys[1:]), most=0),
        ]
    )


if __name__ == "__main__":
    run_parts(zones)
