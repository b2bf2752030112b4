"""A field trial on made-up time: what it would offload, and what it would cost."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from ap_agent.protocol import MICROS
from controller.files import InputError
from controller.files.sites import Site
from controller.ledger.billing.statements import statement
from controller.ledger.storage.database import Ledger, sqlite_url
from controller.moved import forward
from controller.settings import Settings, parse_settings
from controller.simulation.city import City, PhoneKind
from controller.simulation.meter import Meter
from controller.simulation.offline import OfflineMarket

FLAT_SETTINGS: dict[str, dict[str, float]] = {
    "market": {
        "gain_per_hour": 0.25,
        "reserve_per_hour": 0.2,
        "stay_gain_per_hour": 0.02,
        "keep_still_seconds": 300,
    },
    "welcome": {"rate_per_hour": 0.05},
    "settlement": {"penalty": 3},
}
"""For buying every hour alike, with no [cells]."""

DELAY_SECONDS = 0.1
WARM_UP_EPOCHS = 10
"""Not counted, but for what happened to phones. The doors are shut until the first close."""
SETTLING_EPOCHS = 3
FOR_EVER_HOURS = 1e6


@dataclass(frozen=True, slots=True)
class Findings:
    aps: int
    customers: int
    hours: float
    phones: PhoneKind
    currency: str
    offloaded_share: float
    """Of customer-time, the share in which the phone's traffic passed through an AP."""
    longest_stranded_seconds: float
    """Associated, and not served."""
    phones_given_up: int
    """They have turned auto-join off for good."""
    longest_backoff_seconds: float
    """For which a phone disabled the network after refusals."""
    refusals_per_hour: float
    still_moves_per_hour: float
    walker_moves_per_hour: float
    """These three are for one customer."""
    gb_per_hour: float
    paid_per_hour: float
    paid_per_gb: float | None
    welcome_share: float | None
    """Of what was paid."""
    traffic: Literal["always-busy", "real"] = "always-busy"
    """An always-busy phone moves some 550 GB a month, which makes a GB look cheap. The rest need loads."""
    sectors: Sequence[str] = ()
    avoided_per_hour: float | None = None
    net_per_hour: float | None = None
    busy_hours: float | None = None
    busy_hours_without_offload: float | None = None
    sleep_hours: float | None = None
    """These three add up the sectors'."""


class Stages(NamedTuple):
    """What to call as the counted time begins and ends, and after each epoch."""

    begun: Callable[[], None] = lambda: None
    ended: Callable[[], None] = lambda: None
    closed: Callable[[], None] = lambda: None


def recommended_settings() -> Settings:
    return parse_settings(FLAT_SETTINGS, Path())


def epochs_in(hours: float, settings: Settings) -> int:
    """How many `run_trial` closes."""
    return WARM_UP_EPOCHS + _counted_epochs(hours, settings) + SETTLING_EPOCHS


def new_ledger_url(file: Path | None, scratch_folder: str) -> str:
    """Made-up payments must never enter a ledger that exists, which may be a real one."""
    if file and os.path.lexists(file):
        raise InputError(f"--ledger: {file} exists already; name a new file")
    return sqlite_url(file or Path(scratch_folder, "ledger.db"))


@contextmanager
def scratch_market(
    city: City, settings: Settings, origin: float = 0.0, ledger_file: Path | None = None
) -> Iterator[tuple[OfflineMarket, Ledger]]:
    """Live, open to every AP, and with a ledger of its own, whatever the settings say. It is now `origin`.

    A `ledger_file` must be new. It stays, with every market in it.
    """
    keep_hours = FOR_EVER_HOURS if ledger_file else 0
    settings = settings.model_copy(
        update={
            "market": settings.market.model_copy(update={"shadow": False}),
            "enrolment": settings.enrolment.model_copy(update={"required": False}),
            "ledger": settings.ledger.model_copy(update={"keep_markets_hours": keep_hours}),
        }
    )
    with (
        tempfile.TemporaryDirectory(prefix="airlease-") as folder,
        Ledger(new_ledger_url(ledger_file, folder), clock=lambda: origin + city.scheduler.now) as ledger,
    ):
        ledger.migrate(settings.market.currency)
        city.come_alive()
        yield OfflineMarket(city, settings, ledger, DELAY_SECONDS), ledger


def run_trial(
    sites: Sequence[Site],
    customers: int,
    hours: float,
    seed: int,
    phones: PhoneKind,
    settings: Settings,
    on_epoch: Callable[[], None] = lambda: None,
    ledger_file: Path | None = None,
) -> Findings:
    city = City(sites, customers, seed, phones=phones, realm=next(iter(settings.presence.realms), None))
    with scratch_market(city, settings, ledger_file=ledger_file) as (market, ledger):
        return measure_trial(market, ledger, hours, settings, Stages(closed=on_epoch))


def measure_trial(
    market: OfflineMarket,
    ledger: Ledger,
    hours: float,
    settings: Settings,
    stages: Stages,
    origin: float = 0.0,
) -> Findings:
    city = market.city
    meter, handsets, customers = Meter(city), [walker.phone for walker in city.walkers], len(city.walkers)

    def run(epochs: int) -> float:
        for _ in range(epochs):
            market.run_epoch(city_moves=False)
            stages.closed()
        return origin + market.now

    began = run(WARM_UP_EPOCHS)
    meter.take()
    stages.begun()
    ended = run(_counted_epochs(hours, settings))
    totals = meter.take()
    stages.ended()
    run(SETTLING_EPOCHS)
    meter.take()
    # A lease is paid for the epoch that follows its close.
    half_epoch = settings.market.epoch_seconds / 2
    start, end = (datetime.fromtimestamp(time - half_epoch, UTC) for time in (began, ended))
    lines = list(statement(ledger, "owner", start, end))

    hours, paid = (ended - began) / 3600, sum(line.paid_micros for line in lines) / MICROS
    return Findings(
        aps=len(city.homes),
        customers=customers,
        hours=hours,
        phones=city.phones,
        currency=settings.market.currency,
        offloaded_share=totals.online_seconds / 3600 / hours / customers,
        longest_stranded_seconds=meter.longest_stranded_seconds,
        phones_given_up=sum(phone.has_given_up for phone in handsets),
        longest_backoff_seconds=max(phone.longest_backoff_seconds for phone in handsets),
        refusals_per_hour=sum(phone.refusals for phone in handsets) / customers / (city.scheduler.now / 3600),
        still_moves_per_hour=totals.still_moves / hours / max(len(meter.still), 1),
        walker_moves_per_hour=totals.walker_moves / hours / max(customers - len(meter.still), 1),
        gb_per_hour=totals.gigabytes / hours,
        paid_per_hour=paid / hours,
        paid_per_gb=paid / totals.gigabytes if totals.gigabytes else None,
        welcome_share=sum(line.welcome_paid_micros for line in lines) / MICROS / paid if paid else None,
    )


def _counted_epochs(hours: float, settings: Settings) -> int:
    return math.ceil(hours * 3600 / settings.market.epoch_seconds)


forward(__name__)
