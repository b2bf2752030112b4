"""The ledger of a city: `python -m benchmarks.books [sqlite|postgresql]...`. docs/books.md has the method."""

import csv
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from statistics import mean, median

from sqlalchemy import text

from ap_agent.protocol import MICROS, rate_at
from benchmarks.figures import report
from controller.auction.columns import LinkColumns
from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.mechanisms import clear
from controller.garbage import collect_less_often
from controller.ledger.records.settlement import Evidence, Lease, Seat, micros_for, settle
from controller.ledger.storage import epochs, leases, market_tables, packing, registry
from controller.ledger.storage.archive import begin_archive
from controller.ledger.storage.markets import WHOLE_EVERY
from controller.ledger.storage.schema import DAY_SECONDS, TABLES
from controller.simulation.city import City, scattered_sites
from tests.support.examples import delivered, lead
from tests.support.processes import ZONE, write_config
from tests.support.servers import Postgres, connect
from tests.support.system import BIN

APS, SECONDS, WELCOMES = 10_000, 30, 500
A_DAY = DAY_SECONDS // SECONDS
MONTH, DAYS = datetime(2026, 1, 1, tzinfo=UTC), 31
OUTCOMES = (delivered(), delivered(held_seconds=9), delivered(witnessed={0: 0.5}), Evidence())
"""In a whole day, each AP is taken to have leases and welcomes that end in each of these ways."""


def growth(ledger) -> bool:
    """Of a live SQLite ledger, at the pace of the later half of its epochs. It works on a copy."""
    with tempfile.TemporaryDirectory() as folder:
        ledger.back_up(file := Path(folder, "copy.db"))
        with connect(f"sqlite:///{file}") as copy:
            before = _sizes(copy)
            _pack_what_has_settled(copy)
            after = _sizes(copy)
            with copy.reading() as db:
                count, seconds = db.execute(text("SELECT count(*), avg(seconds) FROM epochs")).one()
                packed, rows = db.execute(text("SELECT sum(entries), count(*) FROM totals")).one()
                aps = db.scalar(text("SELECT count(*) FROM aps"))
                later = f"epoch > {count // 2}"
                # A row holds all of an AP's welcomes, so this counts too many.
                entries = db.scalar(text(f"SELECT avg(winners + welcomes) FROM epochs WHERE {later}"))
                stored = text(f"SELECT substr(archive, 1, 4), length(archive), {later} FROM markets")
                markets = db.execute(stored).all()
    a_day = DAY_SECONDS / seconds
    kept = (after["blocks"] / packed * entries + after["epochs"] / count) * a_day
    kept += after["totals"] / rows * aps * len(TABLES) * len(OUTCOMES)
    whole = max(size for _, size, _ in markets)
    thin = [size for form, size, is_later in markets if is_later and form == market_tables.DIFFERENCE] or [
        whole
    ]
    market = (whole + (WHOLE_EVERY - 1) * mean(thin)) / WHOLE_EVERY
    market *= after["markets"] / sum(size for _, size, _ in markets)  # Pages are not full.
    constant = sum(before.values()) - sum(before[name] for name in ("blocks", "epochs", "totals", "markets"))
    report("ledger: a settled lease", after["blocks"] / packed, "bytes")
    report("ledger: unsettled epochs and the register, which do not grow", constant / 1e6, "MB")
    return all(
        [
            report("ledger: leases and all else that is kept for ever", kept / 1e9, "GB a day", most=0.25),
            report("ledger: stored markets, until they expire", market * a_day / 1e9, "GB a day", most=1.5),
        ]
    )


def _sizes(ledger):
    """The bytes of each table's pages, with its indexes'."""
    query = "SELECT tbl_name, sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) GROUP BY tbl_name"
    with ledger.reading() as db:
        return dict(db.execute(text(query)).all())


def _pack_what_has_settled(copy):
    """One late report keeps its epoch in the journal for longer than a short run lasts."""
    with copy.writing() as db:
        for journal, details in TABLES.values():
            db.execute(journal.delete().where(journal.c.paid_micros.is_(None)))
            db.execute(details.delete())
    for zone in packing.backlog(copy):
        while packing.pack(copy, zone):
            pass


def markets_of_a_city(count):
    """Each epoch's market and outcome. A customer has a link to every AP in range."""
    city, at = City(scattered_sites(APS, 7), 3 * APS, 7), {}
    home_of = {home.router: (home.ap, home.router.describe(0).rates) for home in city.homes}
    for _ in range(count):
        city.step()
        aps = [AccessPoint(h.ap, h.price_per_hour, round(h.router.spare(0).down_mbps, 2)) for h in city.homes]
        customers, links = [], []
        for walker in city.walkers:
            need = city.demand(walker, SECONDS)
            customers.append(Customer(need.id, need.demand_mbps, None, need.sector, at.get(need.id)))
            for router, dbm in walker.phone.hears.items():
                ap, rates = home_of[router]
                links += [Link(need.id, ap, rate)] if (rate := rate_at(rates, dbm)) else []
        market = Market(0.25, aps, customers, links, 0.2, 0.02)
        market = replace(market, links=LinkColumns.of(market))
        outcome = clear(market)
        at = {assignment.customer: assignment.ap for assignment in outcome.assignments}
        yield market, outcome


class Books:
    """Calls the ledger as the exchange does, and keeps the CPU time of each step."""

    def __init__(self, ledger):
        self.ledger, self.epoch, self.open = ledger, 0, []
        self.cpu, self._rng = defaultdict(lambda: defaultdict(float)), random.Random(7)
        lead(ledger)

    @contextmanager
    def timed(self, step):
        began = time.process_time()
        yield
        self.cpu[step][self.epoch] += time.process_time() - began

    def run_epoch(self, market, outcome):
        """Returns the seconds for which the directives would have waited on the ledger."""
        self.epoch += 1
        granted = self._leases_of(market, outcome)
        with self.timed("archiving a market"):
            archive = begin_archive(market, {})(outcome)
        began = time.monotonic()
        with self.timed("reading the standing"):
            epochs.read_standing(self.ledger, ZONE)
        self.commit(granted, archive)
        waited = time.monotonic() - began
        self.open += [(lease, self._evidence(lease)) for lease in granted]
        with self.timed("reading the open leases"):
            leases.read_open_leases(self.ledger, ZONE)
        self.pay(self.epoch - 2)
        with self.timed("packing and thinning"):
            epochs.compact(self.ledger, ZONE, DAY_SECONDS)
            self.ledger.checkpoint()
        return waited

    def commit(self, granted, archive):
        won, welcomed = ([g.amount_micros for g in granted if g.welcome == kind] for kind in TABLES)
        facts = ("live", "clock", 2, False, APS, len(won), 0, 0, 0, 0, 0, 0, sum(won), 0, 0)
        summary = epochs.EpochSummary(ZONE, self.epoch, 1, SECONDS, *facts, len(welcomed), sum(welcomed))
        with self.timed("committing an epoch"):
            epochs.commit_epoch(self.ledger, summary, archive, granted, SECONDS / 2, 10**15)

    def pay(self, through):
        """The evidence of the later epochs is stored again, since each report adds to it."""
        for welcome in TABLES:
            own = [(lease, evidence) for lease, evidence in self.open if lease.welcome == welcome]
            later = {(lease.epoch, lease.ap): evidence for lease, evidence in own if lease.epoch > through}
            with self.timed("settling"):
                due = [settle(lease, evidence) for lease, evidence in own if lease.epoch <= through]
                leases.record_delivery(self.ledger, ZONE, 1, later, due, 240, welcome)
        self.open = [(lease, evidence) for lease, evidence in self.open if lease.epoch > through]

    def _leases_of(self, market, outcome):
        need, bid = {c.id: c.demand_mbps for c in market.customers}, {ap.id: ap.bid for ap in market.aps}
        seats = defaultdict(tuple)
        for a in outcome.assignments:
            seats[a.ap] += (Seat(a.customer, a.radio, _bssid(a.ap), need[a.customer]),)
        amounts = {w.ap: [micros_for(p, SECONDS) for p in (bid[w.ap], w.payment)] for w in outcome.winners}
        won = [
            Lease(1, self.epoch, ap, SECONDS, *own, seats[ap], capacity_mbps=9) for ap, own in amounts.items()
        ]
        return won + [self.welcome(ap.id) for ap in self._rng.sample(market.aps, WELCOMES)]

    def welcome(self, ap):
        seat = Seat(f"newcomer at {ap}", "radio0", _bssid(ap), 1.0, SECONDS)
        return Lease(1, self.epoch, ap, SECONDS, 0, micros_for(0.05, SECONDS), (seat,), True)

    def _evidence(self, lease):
        held = SECONDS if self._rng.random() < 0.98 else self._rng.uniform(0, SECONDS)
        return delivered(held_seconds=held, capacity_mbps=30, carried_bytes=self._rng.randrange(10**7))


def _bssid(ap):
    return (b"\x06" + int(ap[2:]).to_bytes(5)).hex(":")


def measure(name, url, folder, markets) -> bool:
    config, now = write_config(folder / f"{name}.toml", ledger={"url": url}), MONTH.timestamp()
    with connect(url, clock=lambda: now) as ledger:
        ledger.migrate("USD")
        books, names = Books(ledger), [ap.id for ap in markets[0][0].aps]
        registry.claim(ledger, ZONE, {ap: [_bssid(ap)] for ap in names})
        agreed = _make_a_month(name, books, names, config)
        now += DAYS * DAY_SECONDS
        books.cpu.clear()
        alone = [books.run_epoch(*market) for market in markets][2:]
        for step, by_epoch in books.cpu.items():
            report(f"{name}: CPU for {step}", median(list(by_epoch.values())[2:]) * 1000, "ms")
        report(f"{name}: a close waits on the ledger, worst", max(alone), "s")

        held = []
        month = ("--month", f"{MONTH:%Y-%m}", "--config", config)
        for what, arguments in {
            "a month's statement as CSV": ("statement", "--format", "csv", *month),
            "a month's statement as a table": ("statement", *month),
            "closing the month": ("period", "close", *month),
        }.items():
            seconds, beside = _beside_epochs(books, markets, arguments, folder / what)
            held.append(report(f"{name}: {what}, beside epochs", seconds, "s", most=10))
            held.append(report(f"{name}: meanwhile a close waits on the ledger, worst", beside, "s", most=1))
        with (folder / "a month's statement as CSV").open() as lines:
            stated = sum(Decimal(line["agreed"]) for line in csv.DictReader(lines)) * MICROS
    return report(f"{name}: micro-units missing from it", abs(int(stated) - agreed), most=0) and all(held)


def _make_a_month(name, books, aps, config):
    """Returns what was agreed in it. The first day's totals are real, and the others' are copies of them."""
    for evidence in OUTCOMES * 2:
        books.epoch += 1
        welcomes = [books.welcome(ap) for ap in aps]
        granted = welcomes + [replace(w, welcome=False, bid_micros=100, amount_micros=900) for w in welcomes]
        books.commit(granted, b"")
        books.open = [(lease, evidence) for lease in granted]
        books.pay(books.epoch)
    began = time.monotonic()
    subprocess.run([BIN / "airlease", "migrate", "--config", config], check=True, capture_output=True)
    rate = books.epoch * len(granted) / (time.monotonic() - began)
    report(f"{name}: `airlease migrate`, with its start", rate, "leases a second")

    figures, times = ("entries", "guests", "amount_micros", "paid_micros"), A_DAY // books.epoch
    others = [c.name for c in epochs.epochs.c if c.name not in ("epoch", "closed_at")]
    count = "WITH RECURSIVE counted(n) AS (SELECT {} UNION ALL SELECT n + 1 FROM counted WHERE n < {})"
    with books.ledger.writing() as db:
        for statement in (
            f"UPDATE totals SET {', '.join(f'{figure} = {figure} * {times}' for figure in figures)}",
            f"{count.format(1, DAYS - 1)} INSERT INTO totals"
            f" SELECT day + n, account, reason, {', '.join(figures)}, carried_bytes"
            " FROM counted CROSS JOIN totals ORDER BY 1, 2, 3",
            f"{count.format(books.epoch, DAYS * A_DAY - 1)}"
            f" INSERT INTO epochs (epoch, closed_at, {', '.join(others)})"
            f" SELECT n + 1, closed_at + n * {SECONDS}, {', '.join(others)}"
            " FROM counted, epochs WHERE epoch = 1",
            f"UPDATE zones SET epoch = {DAYS * A_DAY}",
        ):
            db.execute(text(statement))
    books.ledger.checkpoint()
    if not books.ledger.file:  # In a real month PostgreSQL does these by itself, and not all at its end.
        with books.ledger.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as db:
            db.execute(text("VACUUM ANALYZE totals, accounts, epochs"))
            db.execute(text("CHECKPOINT"))
    books.epoch = DAYS * A_DAY
    return books.epoch * sum(lease.amount_micros for lease in granted)


def _beside_epochs(books, markets, arguments, output):
    """How long a command takes while epochs close back to back, and the longest that one of those waits."""
    with output.open("w") as file, ThreadPoolExecutor(1) as pool:

        def run():
            began = time.monotonic()
            subprocess.run([BIN / "airlease", *arguments], stdout=file, check=True)
            return time.monotonic() - began

        command, waits = pool.submit(run), []
        while not command.done():
            waits.append(books.run_epoch(*markets[books.epoch % len(markets)]))
    return command.result(), max(waits)


def main(names) -> bool:
    collect_less_often()
    markets = list(markets_of_a_city(6))
    report("links in a market", len(markets[-1][0].links))
    report("leases in an epoch", len(markets[-1][1].winners))
    held = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            url = f"sqlite:///{folder}/ledger.db"
            if name == "postgresql":
                stack.callback((server := Postgres()).remove)
                url = server.new_database()
            held.append(measure(name, url, Path(folder), markets))
    return all(held)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or ["sqlite", "postgresql"]))
