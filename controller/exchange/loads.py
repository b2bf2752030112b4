"""Loads on their way to the ledger: by HTTP, by MQTT, or polled from Prometheus."""

import asyncio
import math
import ssl
import time
from collections.abc import Callable, Sequence
from typing import Any

import httpx
import structlog
from pydantic import ValidationError

from controller.exchange.faults import Faults
from controller.exchange.metrics import Metrics
from controller.files import InputError
from controller.files.demand import first_problem
from controller.files.loads import LOAD, Load
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.ledger.storage.loads import record_loads
from controller.messaging.messages import RefusedError
from controller.settings import Settings
from controller.settings.model import CellSettings

log = structlog.get_logger()

MOST_WAITING = 1000
"""Messages, while the ledger is away."""
POLL_TIMEOUT_SECONDS = 30


class LoadFeeds:
    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        metrics: Metrics,
        faults: Faults,
        leads: Callable[[str], bool],
    ) -> None:
        self._settings, self._ledger, self._metrics, self._faults, self._leads = (
            settings,
            ledger,
            metrics,
            faults,
            leads,
        )
        self._heard: asyncio.Queue[tuple[str, Sequence[Load], float]] = asyncio.Queue(MOST_WAITING)

    async def record(self, zone: str, loads: Sequence[Load], age_seconds: float = 0.0) -> None:
        if (rules := self._settings.cells) is None:
            raise InputError("loads are of no use until the controller's settings have a [cells] section")
        most = self._settings.limits.sectors_per_zone
        await asyncio.to_thread(record_loads, self._ledger, zone, loads, rules, most, age_seconds)

    def hear(self, zone: str, loads: Sequence[Load]) -> None:
        """Those that came by MQTT, where nobody waits for an answer."""
        if self._heard.full():
            raise RefusedError("full", f"{MOST_WAITING} messages of loads are already waiting for the ledger")
        self._heard.put_nowait((zone, loads, time.monotonic()))

    async def run(self) -> None:
        rules = self._settings.cells
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._record_the_heard())
            for zone in self._settings.zones if rules and rules.prometheus_url else ():
                assert rules
                tasks.create_task(self._poll(zone, rules))

    async def _record_the_heard(self) -> None:
        while True:
            zone, loads, heard_at = await self._heard.get()
            while True:
                try:
                    await self.record(zone, loads, time.monotonic() - heard_at)
                except LedgerUnavailableError as error:
                    log.error("loads_postponed", zone=zone, cause=str(error))
                    await asyncio.sleep(self._settings.market.epoch_seconds / 2)
                    continue
                except InputError as error:
                    self._faults.note(zone, None, "loads", RefusedError("malformed", str(error)), heard_at)
                break

    async def _poll(self, zone: str, rules: CellSettings) -> None:
        """A value that has not changed is the same measurement, until a whole period has passed."""
        taken: dict[str, tuple[float, float]] = {}
        trusted = ssl.create_default_context()  # The machine's authorities, which may include the operator's.
        async with httpx.AsyncClient(timeout=POLL_TIMEOUT_SECONDS, verify=trusted, trust_env=False) as client:
            while True:
                if not self._leads(zone):
                    await asyncio.sleep(
                        min(rules.prometheus_seconds, self._settings.market.epoch_seconds / 4)
                    )
                    continue
                try:
                    loads, faults = loads_in(await _query(client, zone, rules), rules)
                    now = time.monotonic()
                    taken = {
                        sector: last for sector, last in taken.items() if now - last[1] < rules.load_seconds
                    }
                    if new := [x for x in loads if x.sector not in taken or taken[x.sector][0] != x.load]:
                        await self.record(zone, new)
                        taken |= {load.sector: (load.load, now) for load in new}
                    if faults or not loads:
                        raise InputError(faults[0] if faults else "the query matches no series")
                except InputError as error:
                    self._metrics.load_polls_failed.labels(zone).inc()
                    log.error("load_poll_failed", zone=zone, cause=str(error))
                await asyncio.sleep(rules.prometheus_seconds)


async def _query(client: httpx.AsyncClient, zone: str, rules: CellSettings) -> Any:
    """No error quotes the URL, which may hold a password."""
    assert rules.prometheus_url and rules.prometheus_query
    url = f"{rules.prometheus_url.get_secret_value().rstrip('/')}/api/v1/query"
    try:
        async with asyncio.timeout(POLL_TIMEOUT_SECONDS):
            reply = await client.get(url, params={"query": rules.prometheus_query.replace("$zone", zone)})
    except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
        raise InputError(
            f"cannot reach cells.prometheus_url: {type(error).__name__} {error}".strip()
        ) from None
    try:
        return reply.json()
    except ValueError:
        raise InputError(f"cells.prometheus_url answered {reply.status_code}, and not in JSON") from None


def loads_in(answer: Any, rules: CellSettings) -> tuple[list[Load], list[str]]:
    """Those in Prometheus's answer, and what is wrong with the other series. NaN is a missing load."""
    label = rules.prometheus_label
    try:
        if answer["status"] != "success":
            raise InputError(f"Prometheus refused cells.prometheus_query: {answer['error']}")
        if answer["data"]["resultType"] != "vector":
            raise InputError(
                "cells.prometheus_query must give an instant vector, with a series for each sector"
            )
        series = [(each["metric"].get(label), float(each["value"][1])) for each in answer["data"]["result"]]
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("cells.prometheus_url does not answer as Prometheus does") from None
    if len({sector for sector, _ in series}) < len(series) or any(sector is None for sector, _ in series):
        raise InputError(
            f"each series needs its own value of the label {label!r}; see cells.prometheus_label"
        )
    loads, faults = [], []
    for sector, value in (each for each in series if not math.isnan(each[1])):
        try:
            loads.append(
                LOAD.validate_python({"sector": sector, "load": value, "seconds": float(rules.load_seconds)})
            )
        except ValidationError as error:
            faults.append(f"sector {sector!r}: {first_problem(error.errors())}")
    return loads, faults
