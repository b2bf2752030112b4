"""The results of `what-if` as a table, a CSV and a chart."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict
from decimal import Decimal
from pathlib import Path

from controller.cli._tables import print_table
from controller.ledger.analysis.what_if import Run

_COLUMNS = {
    "spend_per_hour": ("spend {}/h", 1, 3),
    "offloaded_share": ("offloaded %", 100, 1),
    "gb_per_hour": ("GB/h", 1, 1),
    "cost_per_gb": ("{}/GB", 1, 4),
    "moves_per_customer_hour": ("moves/h", 1, 1),
    "drops_per_customer_hour": ("drops/h", 1, 1),
    "net_gain_per_hour": ("net gain {}/h", 1, 3),
}
"""Each figure's heading, scale and decimals."""
_PANELS = {
    "spend_per_hour": "Spend, {} an hour",
    "offloaded_share": "Customers offloaded, %",
    "cost_per_gb": "Cost, {} a GB",
    "moves_per_customer_hour": "Moves a customer-hour",
    "net_gain_per_hour": "Gains less spend, {} an hour",
}
_STORED, _AUCTION, _POSTED = "#7f7f7f", "#0072b2", "#e69f00"


def label(run: Run, best_price: float | None) -> str:
    if run.rules is None:
        return "as stored"
    parts = []
    for name, value in asdict(run.rules).items():
        if isinstance(value, str):
            parts.append(value)
        elif value == math.inf:
            parts.append(f"no {name}")
        elif value is not None:
            is_best = name == "posted_price" and value == best_price
            parts.append(f"{'best ' * is_best}{name.replace('_', ' ')} {value:g}")
    return ", ".join(parts) or "same settings"


def show_table(runs: Sequence[Run], best_price: float | None, currency: str) -> None:
    rows = [[label(run, best_price), *(_cell(run, name) for name in _COLUMNS)] for run in runs]
    print_table(["alternative", *(heading.format(currency) for heading, _, _ in _COLUMNS.values())], rows)


def csv_text(runs: Sequence[Run], best_price: float | None, currency: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["alternative", "epochs", "hours", "currency", *runs[0].tally.figures()])
    for run in runs:
        figures = ("" if value is None else round(value, 6) for value in run.tally.figures().values())
        writer.writerow(
            [label(run, best_price), run.tally.epochs, round(run.tally.hours, 6), currency, *figures]
        )
    return text.getvalue()


def save_chart(runs: Sequence[Run], best_price: float | None, currency: str, title: str, path: Path) -> None:
    from matplotlib.figure import Figure  # Slow to import, and most runs draw nothing.

    figure = Figure(figsize=(14, 1.3 + 0.34 * len(runs)), dpi=110, layout="constrained")
    colours = [
        _STORED if run.rules is None else _AUCTION if run.rules.posted_price is None else _POSTED
        for run in runs
    ]
    panels = figure.subplots(1, len(_PANELS), sharey=True)
    for axes, (name, heading) in zip(panels, _PANELS.items(), strict=True):
        cells = [_cell(run, name) for run in runs]
        bars = axes.barh(range(len(runs)), [float(cell or 0) for cell in cells], color=colours)
        axes.bar_label(
            bars, ["" if cell is None else str(cell) for cell in cells], padding=3, fontsize="small"
        )
        axes.set_title(heading.format(currency), fontsize="medium")
        axes.set_xticks([])
        axes.margins(x=0.25)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].set_yticks(range(len(runs)), [label(run, best_price) for run in runs])
    panels[0].invert_yaxis()
    figure.suptitle(title, fontsize="medium", parse_math=False)
    figure.savefig(path)


def _cell(run: Run, name: str) -> Decimal | None:
    value, (_, scale, decimals) = run.tally.figures()[name], _COLUMNS[name]
    return None if value is None else Decimal(f"{value * scale:.{decimals}f}")
