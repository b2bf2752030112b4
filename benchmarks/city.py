"""One controller and a whole city: `python -m benchmarks.city [PART]...`."""

import time
from statistics import median

from playwright.sync_api import sync_playwright

from benchmarks.books import growth
from benchmarks.figures import report, run_parts
from benchmarks.rig import TrialFleet, cpu_seconds, memory_mb, rig, town
from tests.support.servers import Postgres
from tests.support.system import program

STORM_EPOCHS = 3
"""In these the controller starts, every AP registers, and every phone joins and is welcomed at once."""


def city() -> bool:
    """10,000 APs and 30,000 customers for ten epochs, beside a tenth of that."""
    small, held = _carry(1_000, 6)
    large, large_held = _carry(10_000, 10, {"CPU": 6, "memory": 1000}, look=True)
    ratios = [
        report(f"ten times the APs: {name}", large[name] / small[name], "times", most=13) for name in small
    ]
    return all([held, large_held, *ratios])


def metropolis() -> bool:
    return _carry(30_000, 8, {"memory": 2000})[1]


def postgresql() -> bool:
    """The ledger is on PostgreSQL, which shares the two cores."""
    server = Postgres()
    try:
        return _carry(10_000, 6, {"close": 5}, ledger={"url": server.new_database()})[1]
    finally:
        server.remove()


def agents() -> bool:
    """The same city with the real agent in every AP, and the simulator's real phones."""
    return _carry(10_000, 8, {"CPU": 6}, real=True)[1]


def _carry(aps, epochs, most=None, ledger=None, real=False, look=False):
    most, name = most or {}, f"{aps:,} {'real agents' if real else 'APs'}"
    with rig(30) as bench:
        broker, homes = bench.broker(), town(aps, "real" if real else "ideal")
        controller = bench.trial_controller(broker.port, 5 * aps, ledger=ledger or {}).start()
        fleet = bench.fleet(homes, broker.port, kind=TrialFleet) if real else bench.crowd(homes, broker.port)
        bench.await_epoch(controller, 1)
        first_cpu = cpu_seconds(controller)
        bench.await_epoch(controller, STORM_EPOCHS)
        storm_cpu, began, own_cpu = cpu_seconds(controller), time.monotonic(), time.process_time()
        octets, sent = fleet.octets.copy(), fleet.sent.copy()
        events = bench.await_epoch(controller, epochs)
        last_cpu, seconds, own_cpu = (
            cpu_seconds(controller),
            time.monotonic() - began,
            time.process_time() - own_cpu,
        )
        traffic, sent = sorted((fleet.octets.copy() - octets).values()), fleet.sent.copy() - sent
        served, fleet.silent = fleet.served(), True
        time.sleep(10)  # For the bids still on their way.
        lost, memory = fleet.sent["bid"] - controller.metric("bids_total"), memory_mb(controller)
        closes, cpu = [event["seconds"] for event in events], (last_cpu - first_cpu) / (epochs - 1)
        held = [
            report(f"{name}: close to last directive, worst", max(closes), "s", most=most.get("close")),
            report(f"{name}: CPU an epoch", cpu, "s", most=most.get("CPU")),
            report(f"{name}: overruns", controller.metric("epoch_overruns_total"), most=0),
            report(f"{name}: bids lost, of {fleet.sent['bid']:,}", lost, most=0),
            report(f"{name}: fewest bids at a close", min(e["bids"] for e in events), least=aps),
            report(f"{name}: peak memory", memory, "MB", most=most.get("memory")),
        ]
        calm, calm_epochs = sorted(closes[STORM_EPOCHS:]), epochs - STORM_EPOCHS
        auction = median(e["clearing_seconds"] for e in controller.get("/epochs"))
        for what, value, unit in [
            ("close to last directive, least", calm[0], "s"),
            ("close to last directive, median", median(calm), "s"),
            ("close to last directive, worst", calm[-1], "s"),
            ("the auction", auction, "s"),
            ("CPU an epoch", (last_cpu - storm_cpu) / calm_epochs, "s"),
            ("the load's own CPU an epoch", own_cpu / calm_epochs, "s"),
            ("leases an epoch", median(event["winners"] for event in events[STORM_EPOCHS:]), ""),
            ("welcomes an epoch", median(event["welcomes"] for event in events[STORM_EPOCHS:]), ""),
            (f"customers on WiFi, of {3 * aps:,}", served, ""),
            ("an AP's traffic, median", median(traffic) / seconds * 3600 / 1e6, "MB an hour"),
            ("an AP's traffic, most", traffic[-1] / seconds * 3600 / 1e6, "MB an hour"),
            *(
                (f"{kind}s from an AP", sent[kind] / aps / calm_epochs, "an epoch")
                for kind in ("bid", "report")
            ),
            *((f"a {kind}", sent[f"{kind} bytes"] / sent[kind], "bytes") for kind in ("bid", "report")),
        ]:
            report(f"{name}, after the start: {what}", value, unit)
        if look:
            _page(controller)
            with controller.ledger() as books:
                held.append(growth(books))
        return {"time to the last directive": median(calm), "CPU": cpu, "memory": memory}, all(held)


def _page(controller):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium", "chromium")).new_page()
        began = time.monotonic()
        with page.expect_response("**/positions"):
            page.goto(controller.url)
        page.wait_for_selector("#aps td a")
        report("operations page: until the list and map have loaded", time.monotonic() - began, "s")
        began = time.monotonic()
        page.fill("#search", "ap09999")
        page.wait_for_selector("#aps td a:text('ap09999')")
        report("operations page: a search", time.monotonic() - began, "s")


if __name__ == "__main__":
    run_parts(city, agents, metropolis, postgresql)
