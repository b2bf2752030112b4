import json
from collections import Counter
from pathlib import Path

import click

from controller.auction.market import Market, Outcome, sector_value
from controller.auction.measures import measure, offloaded_mbps
from controller.auction.mechanisms import MECHANISMS
from controller.cli import _offline, _options
from controller.cli._offline import rounded
from controller.cli._tables import print_table
from controller.files.market import outcome_document

_MOST_ROWS = 500


@click.command()
@_offline.market_argument
@_options.mechanism_option
@click.option("--time-limit", type=_offline.SECONDS, help="Seconds that `optimal` may spend.  [default: any]")
@_options.json_option
def command(file: Path, mechanism: str, time_limit: float | None, as_json: bool) -> None:
    """Clear a market file: who wins, and what each is paid."""
    market = _offline.load(file)
    outcome = _offline.clear_and_check(market, mechanism, time_limit)
    if as_json:
        click.echo(json.dumps(outcome_document(outcome)))
        return
    _print(market, outcome)
    if not MECHANISMS[mechanism].truthful:
        _offline.warn(f"{mechanism} can be gamed; see `airlease audit`.")


def _print(market: Market, outcome: Outcome) -> None:
    bids = {ap.id: ap.bid for ap in market.aps}
    guests = Counter(assignment.ap for assignment in outcome.assignments)
    if shown := outcome.winners[:_MOST_ROWS]:
        rows = ([w.ap, rounded(bids[w.ap]), rounded(w.payment), guests[w.ap]] for w in shown)
        print_table(["Winner", "Bid", "Payment", "Customers"], rows)
    if more := len(outcome.winners) - len(shown):
        click.echo(f"and {more:,} more, which --json lists")
    if market.sectors:
        _print_sectors(market, outcome)
    measures = measure(market, outcome)
    click.echo(
        f"{outcome.mechanism} leases {measures.winners:,} of {len(market.aps):,} APs "
        f"for {rounded(measures.cost)} "
        f"and offloads {measures.customers:,} of {len(market.customers):,} customers."
    )
    click.echo(f"Objective (bids less gains): {rounded(outcome.objective)}")
    if sectors := {customer.sector for customer in market.customers} - {None}:
        click.echo(f"Sectors left empty: {measures.empty_sectors:,} of {len(sectors):,}")


def _print_sectors(market: Market, outcome: Outcome) -> None:
    offloaded, asleep = offloaded_mbps(market, outcome), set(outcome.sleeping_sectors)
    rows = (
        [
            s.id,
            rounded(offloaded[s.id]),
            rounded(sector_value(s, offloaded[s.id])),
            "yes" if s.id in asleep else "no" if s.sleep else "-",
        ]
        for s in market.sectors[:_MOST_ROWS]
    )
    print_table(["Sector", "Offloaded Mbit/s", "Value", "Can sleep"], rows)
    if (more := len(market.sectors) - _MOST_ROWS) > 0:
        click.echo(f"and {more:,} more")
