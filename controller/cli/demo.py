import json
import math
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import click

from ap_agent.protocol import MICROS
from controller.auction.mechanisms import MECHANISMS
from controller.cells.returns import Returns
from controller.cli import _demo_cell
from controller.cli._loads import FILE, layout_options
from controller.cli._options import Number, mechanism_option
from controller.cli._town import ledger_option, town_options, town_sites
from controller.exchange.rules.award.relief import CellPlan
from controller.files.loads import Layout
from controller.ledger.billing.statements import Line, money
from controller.ledger.records.epochs import EpochSummary
from controller.simulation.city import STEP_SECONDS, PhoneKind
from controller.simulation.demo import Demo, run_demo
from controller.simulation.planner import PHONES_PER_HOME

DEFAULT_APS = 60
# The embedded broker is in Python, and bounds how many APs a second the demo can serve.
APS_PER_SECOND = 200
DEFAULT_SECONDS = 30

_ROW = "{:>5}  {:>6}  {:>8}  {:>7}  {:>15}  {:>17}  {:>5}  {:>7}  {:>9}  {:>8}"
_HEADINGS = (
    "epoch",
    "bids",
    "welcomed",
    "winners",
    "offloaded",
    "Mbit/s",
    "moves",
    "asleep",
    "USD/hour",
    "clearing",
)


@click.command()
@town_options(DEFAULT_APS, fewest_customers=0)
@click.option(
    "--epochs", type=click.IntRange(1), help=f"By default the loads' length, or {DEFAULT_SECONDS} s."
)
@click.option("--epoch-seconds", type=Number(0.05, 3600), help="By default 2, or more for a large fleet.")
@mechanism_option
@click.option(
    "--http-port", type=click.IntRange(1, 65535), help="For the operations page. By default any free one."
)
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON an epoch, and nothing else.")
@click.option(
    "--cells/--no-cells",
    default=None,
    help="Buy only while a cell is busy, or all the time. By default the first, unless --epochs is given.",
)
@click.option(
    "--loads", type=FILE, help="Play a day of the busiest sector in this CSV of time, sector and load."
)
@layout_options
@ledger_option
def command(
    aps: int | None,
    customers: int | None,
    epochs: int | None,
    epoch_seconds: float | None,
    sites: Path | None,
    encoding: str | None,
    mechanism: str,
    seed: int,
    http_port: int | None,
    as_json: bool,
    phones: PhoneKind = "real",
    cells: bool | None = None,
    loads: Path | None = None,
    layout: Layout = Layout(),  # noqa: B008 (frozen)
    ledger: Path | None = None,
) -> None:
    """Run the market here, with real agents on simulated radios."""
    places = town_sites(aps, DEFAULT_APS, sites, encoding, seed)
    seconds = epoch_seconds or max(2, math.ceil(len(places) / APS_PER_SECOND))
    if loads and cells is False:
        raise click.UsageError("--loads does not go with --no-cells.")
    has_cell = loads or cells or (cells is None and epochs is None)
    played = _demo_cell.loads_to_play(loads, layout) if has_cell else []
    people = (PHONES_PER_HOME if played else 2) * len(places) if customers is None else customers
    length = epochs or max(3, int(DEFAULT_SECONDS / seconds))
    demo = Demo(places, people, length, seconds, mechanism, seed, http_port, phones, played, ledger)
    if played and not epochs:
        demo = replace(demo, epochs=math.ceil(len(played) * demo.load_seconds / seconds) + 1)
    history: list[EpochSummary] = []
    plans: list[CellPlan] = []
    returns: list[Returns] = []

    def started(url: str) -> None:
        click.echo(
            f"{len(places):,} APs and {people:,} customers, for {demo.epochs} epochs of {seconds:g} s.",
            err=as_json,
        )
        click.echo(f"Operations page: {url}/", err=as_json)
        if not MECHANISMS[mechanism].truthful:
            click.echo(f"Warning: {mechanism} can be gamed.", err=True)
        if not as_json:
            click.echo("\n" + (_demo_cell.HEADING if played else _ROW.format(*_HEADINGS)))

    def cleared(summary: EpochSummary) -> None:
        history.append(summary)
        record = {k: v for k, v in asdict(summary).items() if k != "closed_at"} | {
            "paid": (summary.amount_micros + summary.welcome_micros) / MICROS
        }
        # A reader such as `head` may have gone; the controller is not to fail over that.
        with suppress(BrokenPipeError):
            if played:
                facts = _demo_cell.facts(plans.pop(), played[0].sector)
                click.echo(
                    json.dumps(record | facts._asdict()) if as_json else _demo_cell.row(summary, facts)
                )
            else:
                click.echo(json.dumps(record) if as_json else _row(summary))

    lines = run_demo(demo, started, cleared, plans.append, returns.append)
    if history and returns:
        click.echo("\n" + _demo_cell.summary(history, returns[0]), err=as_json)
    elif history:
        click.echo("\n" + _summary(history, lines), err=as_json)


def _row(epoch: EpochSummary) -> str:
    return _ROW.format(
        epoch.epoch,
        epoch.bids,
        epoch.welcomes,
        epoch.winners,
        f"{epoch.offloaded} of {epoch.customers}",
        f"{epoch.offloaded_mbps:.0f} of {epoch.demand_mbps:.0f}",
        epoch.moves,
        epoch.empty_sectors,
        f"{(epoch.amount_micros + epoch.welcome_micros) / MICROS * 3600 / epoch.seconds:.2f}",
        f"{epoch.clearing_seconds * 1000:.0f} ms",
    ) + ("  (by the clock: optimal ran out of time)" if epoch.fell_back else "")


def _summary(history: list[EpochSummary], lines: list[Line]) -> str:
    offloaded = sum(epoch.offloaded for epoch in history)
    share = offloaded / max(1, sum(epoch.customers for epoch in history))
    # Nobody can be moved in the first epoch.
    customer_hours = (offloaded - history[0].offloaded) * STEP_SECONDS / 3600
    moves = sum(epoch.moves for epoch in history)
    rate = f", {moves / customer_hours:.1f} per customer-hour" if customer_hours else ""
    paid, withheld, unsettled = (
        money(sum(getattr(line, f"{name}_micros") for line in lines))
        for name in ("paid", "withheld", "unsettled")
    )
    return (
        f"Offloaded {share:.0%} of customers, "
        f"with {sum(line.welcomes for line in lines):,} welcomes "
        f"and {sum(line.leases for line in lines):,} leases from {len(lines):,} APs.\n"
        f"Moves: {moves:,}{rate} (an epoch stands for {STEP_SECONDS} s of walking).\n"
        f"Ledger: {paid} USD paid, {withheld} withheld for shortfall, {unsettled} still to settle."
    )
