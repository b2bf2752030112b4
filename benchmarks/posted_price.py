"""The auction against the best posted price, in simulated towns: `python -m benchmarks.posted_price`."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

from controller.cli._what_if_report import show_table
from controller.daemon.logs import configure_logs
from controller.garbage import collect_less_often
from controller.ledger.analysis.alternatives import Alternative
from controller.ledger.analysis.best_price import SAMPLE_MARKETS, best_posted_price, spread
from controller.ledger.analysis.conditions import conditions_of
from controller.ledger.analysis.history import read_markets
from controller.ledger.analysis.what_if import Run, Totals, play
from controller.ledger.storage.database import Ledger
from controller.settings import parse_settings
from controller.settings.model import LogSettings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from controller.simulation.trial import DELAY_SECONDS

APS, CUSTOMERS, SEED = 200, 400, 11
WARM_UP_EPOCHS, UNCOUNTED_EPOCHS, EPOCHS = 10, 1, 20
"""An alternative's first epoch moves everybody off the stored seating, which a short run must not count."""
TOWNS = {"sparse": 1.5, "usual": 1.0, "dense": 0.6}
"""Distances between homes, over those of `airlease simulate`."""
RESERVE = 0.2
"""Also the highest bid in these towns, so as a posted price every AP accepts it."""
SETTINGS = {"welcome": {"rate_per_hour": 0.05}, "enrolment": {"required": False}}


def town(scale, phones):
    sites = scattered_sites(APS, SEED)
    origin = sites[0]
    scaled = [
        replace(
            site,
            latitude=origin.latitude + scale * (site.latitude - origin.latitude),
            longitude=origin.longitude + scale * (site.longitude - origin.longitude),
        )
        for site in sites
    ]
    return City(scaled, CUSTOMERS, SEED, phones=phones)


def stored_markets(city, settings):
    with (
        tempfile.TemporaryDirectory(prefix="airlease-") as folder,
        Ledger(f"sqlite:///{folder}/ledger.db", clock=lambda: city.scheduler.now) as ledger,
    ):
        ledger.migrate(settings.market.currency)
        city.come_alive()
        market, last = (
            OfflineMarket(city, settings, ledger, DELAY_SECONDS),
            WARM_UP_EPOCHS + UNCOUNTED_EPOCHS + EPOCHS,
        )
        for _ in range(last):
            market.run_epoch(city_moves=False)
        stored = read_markets(ledger, settings.zones[0], range(WARM_UP_EPOCHS + 1, last + 1))
        return list(conditions_of(stored, settings.market))


def compare(name, phones):
    settings = parse_settings(SETTINGS, Path())
    markets = stored_markets(town(TOWNS[name], phones), settings)
    best = best_posted_price(lambda: spread(markets, SAMPLE_MARKETS))
    tried = [Alternative(reserve=RESERVE), Alternative(reserve=best)]
    tried += [Alternative(posted_price=best), Alternative(posted_price=RESERVE)]
    runs = [Run(None), *map(Run, dict.fromkeys(tried))]
    play(runs, markets[:UNCOUNTED_EPOCHS])
    for run in runs:
        run.tally = Totals()
    play(runs, markets[UNCOUNTED_EPOCHS:])
    choice = math.fsum(len({(k.customer, k.ap) for k in m.market.links}) for m in markets) / len(markets)
    print(f"\n{name} town, {phones} phones: a customer has links to {choice / CUSTOMERS:.1f} APs")
    show_table(runs, best, settings.market.currency)


if __name__ == "__main__":
    configure_logs(LogSettings(level="error"))
    collect_less_often()
    for phones in ("ideal", "real"):
        for name in TOWNS:
            compare(name, phones)
