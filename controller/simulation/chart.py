"""A simulated day: the load with and without offload, and the money."""

import bisect
import itertools
from datetime import datetime, tzinfo

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from controller.simulation.planner import Played

MOST_SECTORS = 4
_WITHOUT, _WITH, _PAID = "#d55e00", "#0072b2", "#000000"


def draw_day(played: Played, zone: tzinfo | None) -> Figure:
    found, names = played.findings, played.findings.sectors[:MOST_SECTORS]
    figure = Figure(figsize=(10, 2.6 * (len(names) + 1)), dpi=110, layout="constrained")
    *loads, money = figure.subplots(len(names) + 1, sharex=True)
    starts = sorted({period.start for period in played.periods})
    edges = [*starts, starts[-1] + played.periods[-1].seconds]
    days = [date2num(datetime.fromtimestamp(time, zone)) for time in edges]  # type: ignore[no-untyped-call]

    for axes, name in zip(loads, names, strict=True):
        own = [period for period in played.periods if period.cell.facts.id == name]
        without, left = [100 * p.load for p in own], [100 * p.load_left for p in own]
        axes.stairs(without, days, baseline=None, color=_WITHOUT, label="without offload")
        axes.stairs(left, days, baseline=None, color=_WITH, label="with offload")
        axes.axhline(100 * own[0].cell.rules.busy, color="grey", linestyle=":", label="busy level")
        axes.set_title(f"Sector {name}", loc="left", fontsize="medium", parse_math=False)
        axes.set(ylabel="Load, % of capacity", ylim=(0, max(100, *without) + 3))

    avoided, paid = [0.0] * len(starts), [0.0] * len(starts)
    for period in played.periods:
        avoided[starts.index(period.start)] += period.avoided
    for time, amount in played.paid_by_time.items():
        if edges[0] <= time < edges[-1]:
            paid[bisect.bisect_right(starts, time) - 1] += amount
    hours = [(end - start) / 3600 for start, end in itertools.pairwise(edges)]
    for amounts, colour, label in ((avoided, _WITH, "cost avoided (estimate)"), (paid, _PAID, "paid")):
        hourly = [amount / length for amount, length in zip(amounts, hours, strict=True)]
        money.stairs(hourly, days, baseline=None, color=colour, label=label)
    money.set(ylabel=f"{found.currency} an hour")
    money.set_ylim(bottom=0)
    money.xaxis.set_major_locator(locator := AutoDateLocator(zone))  # type: ignore[no-untyped-call]
    money.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    for axes in (*loads, money):
        axes.grid(alpha=0.25)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(f"Simulated: {found.aps:,} APs and {found.customers:,} phones", fontsize="medium")
    return figure
