"""Each sector's state, and in plain words why it is awake or its market open."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from controller.exchange.rules.intake.cells import Cells
from controller.exchange.rules.intake.sectors import LoadSource, SectorState
from controller.exchange.rules.market.freeze import Books


@dataclass(frozen=True, slots=True)
class SectorRow:
    sector: str
    customers: int
    offloaded: int
    may_sleep: bool = False
    """With no [cells], it may once all its customers are offloaded. All below but `reason` need [cells]."""
    state: str | None = None
    """`idle`, or why it is open: `busy`, `sleep`, `hold`, `always` or `gain`."""
    aps: int | None = None
    load_source: LoadSource | None = None
    measured_load: float | None = None
    """The last, however late."""
    estimated_load: float | None = None
    """Without offload."""
    estimated_offload_mbps: float | None = None
    reason: str = ""
    """Why its market is open or closed, and why it is awake or may sleep."""


def describe_sectors(books: Books, emptied: Collection[str] = ()) -> list[SectorRow]:
    """The open and the busiest first; with no [cells], those with the fewest customers left on cellular.

    `emptied` are those that customers have lately left, which nothing else may name any more.
    """
    cells = books.cells
    present = Counter(dict.fromkeys(emptied, 0))
    offloaded: Counter[str] = Counter()
    for customer, need in books.needs.items():
        ap, _ = books.whereabouts(customer) or ("", "")
        if sector := need.demand.sector or (cells.sector_of.get(ap) if cells else None):
            present[sector] += 1
            offloaded[sector] += customer in books.seating
    if cells is None:
        rows = [
            _by_customers(name, count, offloaded[name], bool(books.needs)) for name, count in present.items()
        ]
        return sorted(rows, key=lambda row: (row.customers - row.offloaded, row.sector))

    rows, aps = [], Counter(cells.sector_of.values())
    for name, state in cells.sectors.items():
        mbps = cells.offloaded_mbps.get(name, 0.0)
        rows.append(
            SectorRow(
                sector=name,
                customers=present[name],
                offloaded=offloaded[name],
                may_sleep=state.may_sleep(mbps),
                state=state.why or "idle",
                aps=aps[name],
                load_source=state.source,
                measured_load=state.reading.load if state.reading else None,
                estimated_load=state.load,
                estimated_offload_mbps=round(mbps, 3),
                reason=f"{_why_open(state)} {_why_awake(state, mbps)}",
            )
        )
    unknown = "No customer, AP or load names it now."
    rows += (
        SectorRow(name, 0, 0, False, "idle", 0, "none", estimated_offload_mbps=0.0, reason=unknown)
        for name in sorted(set(emptied) - cells.sectors.keys())
    )
    return sorted(rows, key=lambda row: (row.state == "idle", -(row.estimated_load or 0)))


def count_load_sources(cells: Cells) -> Counter[LoadSource]:
    """Of the sectors that need a load: those with an AP or a customer, unless they are always open."""
    states = (cells.sectors[name] for name in cells.in_use)
    return Counter(state.source for state in states if state.why != "always")


def estimate_avoided_per_hour(cells: Cells) -> float:
    """Under the leases in force, if their customers move the traffic that is expected of them."""
    states = ((cells.sectors.get(name), mbps) for name, mbps in cells.offloaded_mbps.items())
    return sum(state.cell.avoided(state.load, mbps) for state, mbps in states if state and state.load)


def _by_customers(name: str, customers: int, offloaded: int, zone_has_demand: bool) -> SectorRow:
    """A dead demand feed empties every sector, and must not look like leave to switch them all off."""
    if not zone_has_demand:
        return SectorRow(name, 0, 0, reason="The whole zone has no demand, so it is not known to be empty.")
    if left := customers - offloaded:
        reason = (
            f"It is awake because {left:,} {'customer is' if left == 1 else 'customers are'} on cellular."
        )
    else:
        reason = f"It can sleep: {'all its customers are on WiFi' if customers else 'it has no customers'}."
    return SectorRow(name, customers, offloaded, not left, reason=reason)


def _why_open(state: SectorState) -> str:
    if state.why in (None, "busy") and state.load is not None:
        market, side = ("open", "above") if state.why else ("closed", "not above")
        load = "usual load at this hour" if state.source == "usual" else "load"
        return (
            f"Its market is {market}: without offload its {load} is {state.load:.0%}, "
            f"which is {side} the busy level of {state.cell.rules.busy:.0%}."
        )
    return {
        "sleep": "Its market is open: its APs could take off enough for it to sleep.",
        "hold": "Its need has passed, but its market stays open for cells.hold_seconds.",
        "always": "Its market is always open, by cells.open_sectors.",
        "gain": "Its market is open because offloading its customers has a gain at any load.",
    }.get(state.why or "", "Its market is closed: no load has come for it.")


def _why_awake(state: SectorState, offloaded_mbps: float) -> str:
    sleep_load = state.cell.facts.sleep_load
    if sleep_load is None:
        return "It stays awake because it has no sleep load."
    if state.load is None:
        return "It stays awake while its load is unknown."
    left = max(0.0, state.load - offloaded_mbps / state.cell.capacity_mbps)
    if state.may_sleep(offloaded_mbps):
        return f"It can sleep: the {left:.0%} left on it is within its sleep load of {sleep_load:.0%}."
    return f"It is awake because the {left:.0%} left on it is above its sleep load of {sleep_load:.0%}."
