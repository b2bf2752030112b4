"""The paper's Figure 2, as a picture and as the numbers behind it."""

import csv
import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure

from controller.simulation.experiment import CUSTOMERS_PER_SECTOR, Point
from controller.simulation.scenario import Scenario

_PANELS = {
    "cost": "(a) Cost: the sum of payments",
    "winners": "(b) Winners",
    "fairness": "(c) Jain's index of payment per customer",
}
# The colours stay apart for colour-blind readers, and the markers in print.
_STYLES = {
    "optimal": ("optimal (Opt.)", "#000000", "s"),
    "greedy-utilization": ("greedy-utilization (G.u)", "#d55e00", "^"),
    "greedy-customers": ("greedy-customers (G.m)", "#e69f00", "v"),
    "clock": ("clock", "#0072b2", "o"),
}
_SPARE_LOOKS = (("#009e73", "D"), ("#cc79a7", "P"), ("#56b4e9", "X"))


def draw(points: Sequence[Point], scenario: Scenario) -> Figure:
    figure = Figure(figsize=(12, 4.2), dpi=110, layout="constrained")
    panels = figure.subplots(1, len(_PANELS))
    others = dict.fromkeys(point.mechanism for point in points if point.mechanism not in _STYLES)
    styles = _STYLES | {name: (name, *look) for name, look in zip(others, cycle(_SPARE_LOOKS), strict=False)}
    for axes, (measure, title) in zip(panels, _PANELS.items(), strict=True):
        for mechanism, (label, colour, marker) in styles.items():
            if curve := [point for point in points if point.mechanism == mechanism]:
                axes.errorbar(
                    [point.customers_per_sector for point in curve],
                    [point.estimates[measure].mean for point in curve],
                    [point.estimates[measure].margin for point in curve],
                    label=f"{label}, some cut short" if any(point.cut_short for point in curve) else label,
                    color=colour,
                    marker=marker,
                    markersize=4,
                    capsize=3,
                )
        axes.set(title=title, xlabel="Customers per sector", xticks=CUSTOMERS_PER_SECTOR)
        axes.grid(alpha=0.25)
    cost, winners, fairness = panels
    if all(point.estimates["cost"].mean > 0 for point in points):
        cost.set_yscale("log")
    winners.set_ylim(bottom=0)
    fairness.set_ylim(0, 1)
    figure.legend(*cost.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    least_mbps, most_mbps = scenario.uplink_mbps
    figure.suptitle(
        f"Path-loss exponent {scenario.path_loss_exponent:g}, "
        f"uplinks {least_mbps:g} to {most_mbps:g} Mbit/s, gain {scenario.gain:g}. "
        f"Means of {points[0].markets} markets, with 95% confidence intervals.",
        fontsize="medium",
    )
    return figure


def write_csv(points: Sequence[Point], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        measures = [heading for name in points[0].estimates for heading in (name, f"{name}_ci95")]
        writer.writerow(["mechanism", "customers_per_sector", "markets", "cut_short", *measures])
        for point in points:
            values = [value for each in point.estimates.values() for value in (each.mean, each.margin)]
            cells = ["" if math.isnan(value) else f"{value:.6g}" for value in values]
            writer.writerow(
                [point.mechanism, point.customers_per_sector, point.markets, point.cut_short, *cells]
            )
