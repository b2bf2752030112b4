"""What offload cost in each sector, and an estimate of what it saved."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import NamedTuple

from ap_agent.protocol import MICROS
from controller.cells.value import Cell
from controller.files.loads import MOST_LOAD

NO_SECTOR = ""
"""Pay for an AP that is in none."""
_ENOUGH_MEASURED = 0.8
"""Of a period. A load that covers less may be from before the offload began."""


class SectorPeriod(NamedTuple):
    """One sector in one period of `cells.load_seconds`."""

    sector: str
    measured_seconds: float = 0.0
    load: float = 0.0
    """As the cell measured it, after offload."""
    open_seconds: float = 0.0
    expected_load: float = 0.0
    """Without offload, as the market took it to be."""
    paid_micros: int = 0
    carried_bytes: float = 0.0
    start: int = 0
    """Unix time."""


@dataclass(slots=True)
class Returns:
    sector: str | None
    """None for the total."""
    paid_micros: int = 0
    carried_bytes: int = 0
    estimated_avoided_micros: int = 0
    estimated_net_micros: int = 0
    busy_seconds: float = 0.0
    """Above the busy level in spite of offload. It is measured, where the period's load has come."""
    estimated_busy_seconds_without_offload: float = 0.0
    estimated_sleep_seconds: float = 0.0
    """At or below its sleep load. Only the operator knows whether it slept."""


def returns_by_sector(periods: Iterable[SectorPeriod], cell_of: Callable[[str], Cell]) -> list[Returns]:
    """The best net first."""
    found: dict[str, tuple[Cell, Returns]] = {}
    for period in periods:
        if period.sector not in found:
            found[period.sector] = cell_of(period.sector), Returns(period.sector)
        _add(period, *found[period.sector])
    return sorted((own for _, own in found.values()), key=lambda own: (-own.estimated_net_micros, own.sector))


def total(sectors: Iterable[Returns]) -> Returns:
    sectors = list(sectors)
    return Returns(None, *(sum(getattr(own, field.name) for own in sectors) for field in fields(Returns)[1:]))


class Relieved(NamedTuple):
    seconds: float
    offload_mbps: float
    load_without_offload: float
    load_left: float


def relieved(period: SectorPeriod, cell: Cell) -> Relieved:
    """It follows from the bytes really carried, and not from the traffic that was bought."""
    seconds = max(period.measured_seconds, period.open_seconds) or cell.rules.load_seconds
    mbps = period.carried_bytes * 8 / 1e6 / seconds
    taken_off = mbps / cell.capacity_mbps
    if period.expected_load and period.measured_seconds < _ENOUGH_MEASURED * cell.rules.load_seconds:
        without, left = period.expected_load, period.expected_load - taken_off
    else:
        without, left = min(period.load + taken_off, MOST_LOAD), period.load
    return Relieved(seconds, mbps, without, left)


def _add(period: SectorPeriod, cell: Cell, returns: Returns) -> None:
    seconds, mbps, without, left = relieved(period, cell)
    is_known = period.measured_seconds or period.expected_load
    avoided = round(cell.avoided(without, mbps) * seconds / 3600 * MICROS) if mbps and is_known else 0
    returns.paid_micros += period.paid_micros
    returns.carried_bytes += round(period.carried_bytes)
    returns.estimated_avoided_micros += avoided
    returns.estimated_net_micros += avoided - period.paid_micros
    if is_known:
        returns.busy_seconds += seconds * cell.is_busy(left)
        returns.estimated_busy_seconds_without_offload += seconds * cell.is_busy(without)
        returns.estimated_sleep_seconds += seconds * cell.can_sleep(left)
