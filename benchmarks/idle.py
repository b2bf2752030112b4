"""One controller and 50,000 APs, most of them in idle sectors: `python -m benchmarks.idle [APS]`."""

import math
import sys
import time
from statistics import median

from benchmarks.figures import report
from benchmarks.rig import cpu_seconds, memory_mb, rig
from controller.cells.register import ApSite
from controller.files.sectors import SectorFacts
from controller.ledger.storage import registry, sectors
from controller.simulation.city import City, scattered_sites
from controller.simulation.planner import HOMES_PER_SECTOR, PHONES_PER_HOME, WITH_CELLS
from tests.support.processes import ZONE

START_EPOCHS, OPENING_EPOCHS = 5, 3
MEASURED_EPOCHS = 6
"""Every idle AP sends one heartbeat in these."""


def main(aps):
    city = City(scattered_sites(aps, 7), PHONES_PER_HOME * aps, 7)
    names = _divide(city.homes)
    busy = set(names[: len(names) // 5])
    customers, city.walkers = [walker for walker in city.walkers if walker.haunt.sector in busy], []
    with rig(30) as bench:
        broker, settings = bench.broker(), WITH_CELLS | {"presence": {}}
        controller = bench.controller(broker.port, settings.pop("market"), **settings)
        with controller.ledger() as ledger:
            ledger.migrate("USD")
            registry.claim(ledger, ZONE, {home.ap: [home.router.bssid] for home in city.homes})
            sectors.store_sectors(ledger, ZONE, [SectorFacts(name) for name in names])
            sectors.place_aps(ledger, {home.ap: ApSite(home.sector) for home in city.homes})
        controller.start()

        def send_loads(busy):
            loads = [{"sector": name, "load": 0.9 if name in busy else 0.4} for name in names]
            controller.http.post(f"/v1/zones/{ZONE}/loads", json={"loads": loads}).raise_for_status()

        def measure(name, after, close, cpu):
            bench.await_epoch(controller, after)
            first_cpu, own_cpu = cpu_seconds(controller), time.process_time()
            events = bench.await_epoch(controller, after + MEASURED_EPOCHS)[after:]
            used, own_cpu = cpu_seconds(controller) - first_cpu, time.process_time() - own_cpu
            closes = [event["seconds"] for event in events]
            report(f"{name}: median close", median(closes), "s")
            report(f"{name}: leases an epoch", median(event["winners"] for event in events))
            report(f"{name}: the load's own CPU an epoch", own_cpu / MEASURED_EPOCHS, "s")
            return [
                report(f"{name}: worst close", max(closes), "s", most=close),
                report(f"{name}: CPU an epoch", used / MEASURED_EPOCHS, "s", most=cpu),
                report(
                    f"{name}: fewest APs online at a close", min(event["bids"] for event in events), least=aps
                ),
            ]

        send_loads(())
        crowd = bench.crowd(city, broker.port)
        start = bench.await_epoch(controller, START_EPOCHS)
        report("the start, when every AP bids at once: worst close", max(e["seconds"] for e in start), "s")
        held = measure("no sector in need", START_EPOCHS, close=1, cpu=2)
        send_loads(busy)
        crowd.add_customers(customers)
        held += measure("a fifth in need", START_EPOCHS + MEASURED_EPOCHS + OPENING_EPOCHS, close=5, cpu=12)
        report("overruns", controller.metric("epoch_overruns_total"))
        report("bids lost", controller.metric("bids_lost_total"))
        return all([*held, report("peak memory", memory_mb(controller), "MB", most=1500)])


def _divide(homes):
    """Into squarish sectors, listed from west to east."""
    strip = HOMES_PER_SECTOR * round(math.sqrt(len(homes) / HOMES_PER_SECTOR))
    by_x = sorted(homes, key=lambda home: home.point[0])
    strips = (
        sorted(by_x[n : n + strip], key=lambda home: home.point[1]) for n in range(0, len(homes), strip)
    )
    ordered = [home for own in strips for home in own]
    for n, home in enumerate(ordered):
        home.sector = f"sector{n // HOMES_PER_SECTOR}"
    return list(dict.fromkeys(home.sector for home in ordered))


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 50_000))
