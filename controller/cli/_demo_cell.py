"""The demo's cell: the loads that it plays, and what is shown of it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ap_agent.protocol import MICROS
from controller.cells.register import CellRegister
from controller.cells.returns import Returns
from controller.cli._offline import warn
from controller.exchange.rules.award.relief import CellPlan
from controller.files.loads import Layout, Load, read_loads
from controller.ledger.billing.statements import money
from controller.ledger.records.epochs import EpochSummary
from controller.simulation.cells import made_up_loads
from controller.simulation.planner import choose_playback, planning_settings

_AN_EVENING = (0.45, 0.6, 0.8, 0.92, 0.95, 0.95, 0.92, 0.8, 0.55, 0.4, 0.35)
_MOST_LOADS = 24
_ROW = "{:>5}  {:>5}  {:>16}  {:<8}  {:>9}  {:>7}  {:>9}  {:>13}  {:>17}"
HEADING = _ROW.format(
    "epoch",
    "load",
    "without offload*",
    "market",
    "open APs",
    "winners",
    "offloaded",
    "paid USD/hour",
    "avoided USD/hour*",
)


class CellFacts(NamedTuple):
    sector_open: bool
    load: float | None
    estimated_load_without_offload: float | None
    open_aps: int
    estimated_avoided_per_hour: float


def loads_to_play(file: Path | None, layout: Layout) -> Sequence[Load]:
    """From a file, they begin at the lowest of the first day, so that the sector is seen to get busy."""
    if file is None:
        return made_up_loads("town", _AN_EVENING, datetime(2025, 1, 1, 15, tzinfo=UTC))
    [loads] = choose_playback(
        read_loads(file, layout, warn), CellRegister(), planning_settings(), 1
    ).loads.values()
    choices = range(max(1, min(_MOST_LOADS, len(loads) - _MOST_LOADS)))
    first = min(choices, key=lambda n: loads[n].load)
    return loads[first : first + _MOST_LOADS]


def facts(plan: CellPlan, sector: str) -> CellFacts:
    state, (_, mbps) = plan.cells.sectors[sector], plan.purchases.sectors.get(sector, (0.0, 0.0))
    measured = state.reading.load if state.reading else None
    return CellFacts(
        bool(state.why),
        measured,
        state.load,
        len(plan.doors.opened),
        state.cell.avoided(state.load or 0, mbps),
    )


def row(epoch: EpochSummary, cell: CellFacts) -> str:
    loads = (cell.load, cell.estimated_load_without_offload)
    return _ROW.format(
        epoch.epoch,
        *("-" if load is None else f"{load:.0%}" for load in loads),
        "open" if cell.sector_open else "closed",
        cell.open_aps,
        epoch.winners,
        epoch.offloaded,
        f"{(epoch.amount_micros + epoch.welcome_micros) / MICROS * 3600 / epoch.seconds:.2f}",
        f"{cell.estimated_avoided_per_hour:.2f}",
    )


def summary(history: Sequence[EpochSummary], returns: Returns) -> str:
    return (
        "* Estimates. The load is the last that the cell reported, and so comes late.\n"
        f"The market was open for {sum(not epoch.idle for epoch in history)} epochs of {len(history)}.\n"
        f"Ledger: {money(returns.paid_micros)} USD paid for {returns.carried_bytes / 1e6:.1f} MB, "
        f"which avoided an estimated {money(returns.estimated_avoided_micros)}."
    )
