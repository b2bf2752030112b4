"""Gathering what a zone's verdict rests on."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from controller.exchange.epochs import LEAST_STALL_SECONDS
from controller.exchange.exchange import Exchange
from controller.exchange.rules.intake.book import BID_LIFE_EPOCHS
from controller.exchange.rules.reports.overview import Overview
from controller.exchange.rules.reports.verdict import USUAL_SECONDS, Signs, Verdict, judge
from controller.ledger.analysis.recent import read_pace
from controller.ledger.storage.database import LedgerUnavailableError

_PATIENCE_SECONDS = 6
"""Less than the page's, so that a frozen ledger is not taken for a frozen controller."""


async def zone_verdict(exchange: Exchange, zone: str, look: Callable[[str], Awaitable[Overview]]) -> Verdict:
    """There is one even when the ledger is away."""
    loop, broker = exchange.loops[zone], exchange.broker
    signs = unread = None
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            # Shielded, or a slow overview would be thrown away each time and never be kept.
            signs = await _signs(exchange, zone, await asyncio.shield(look(zone)))
    except LedgerUnavailableError as error:
        unread = str(error)
    except TimeoutError:
        unread = f"the zone could not be read within {_PATIENCE_SECONDS} s, so the ledger may be frozen"
    problems = {
        "ledger": loop.problem or unread,
        "broker": broker.problem,
        "broker-refuses": broker.refusal,
        "no-epochs": loop.stall,
    }
    return judge(problems, signs)


async def _signs(exchange: Exchange, zone: str, overview: Overview) -> Signs:
    settings, loop = exchange.settings, exchange.loops[zone]
    rules, presence, cap = settings.market, settings.presence, settings.market.daily_cap_micros
    pace = await asyncio.to_thread(read_pace, exchange.ledger, zone, USUAL_SECONDS)
    longest_seconds = max(2 * rules.epoch_seconds + rules.grace, LEAST_STALL_SECONDS)
    silence_seconds = BID_LIFE_EPOCHS * rules.epoch_seconds + (
        settings.cells.heartbeat_seconds if settings.cells else 0
    )
    return Signs(
        aps_online=overview.aps_online,
        aps_offline=Counter(row.state for row in overview.aps)["offline"],
        usual_aps_online=pace.mean_bids,
        is_listening=exchange.broker.seconds_connected() < silence_seconds,
        paused=overview.paused,
        overdue_seconds=pace.seconds_since_close if pace.seconds_since_close > longest_seconds else None,
        customers=len(loop.zone.demand.needs),
        demand_is_silent=loop.zone.demand.feed_is_silent(not presence.finds_customers),
        load_sources=overview.load_sources,
        gateway_silent_epochs=_gateway_silence_seconds(exchange, zone) / rules.epoch_seconds,
        cap_used=0.0 if cap is None else overview.spent_today_micros / cap if cap else 1.0,
        cap_keeps_out=loop.diagnosis.on_cellular["daily-cap"] if loop.diagnosis else 0,
    )


def _gateway_silence_seconds(exchange: Exchange, zone: str) -> float:
    """By the metric that its alert watches."""
    if not exchange.settings.presence.gateway:
        return 0.0
    [family] = exchange.metrics.gateway_heard.collect()
    return time.time() - next(sample.value for sample in family.samples if sample.labels["zone"] == zone)
