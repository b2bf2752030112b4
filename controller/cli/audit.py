import json
from dataclasses import asdict
from pathlib import Path

import click

from controller.auction.audit import Concealment, Lie, best_lies, concealments
from controller.cli import _offline, _options
from controller.cli._offline import rounded
from controller.cli._tables import print_table


@click.command()
@_offline.market_argument
@_options.mechanism_option
@click.option("--ap", "chosen", multiple=True, metavar="ID", help="Try only this AP. May be repeated.")
@click.option(
    "--tries", type=click.IntRange(min=1), default=12, help="Evenly spaced bids to try for each AP."
)
@_options.json_option
def command(file: Path, mechanism: str, chosen: tuple[str, ...], tries: int, as_json: bool) -> None:
    """Search a market file for a false bid that would pay.

    Each bid in the file is taken as its owner's true cost, and the market is cleared again with other
    bids in its place. An AP that relays its guests' beacon reports is also tried without them.
    """
    market = _offline.load(file)
    known = [ap.id for ap in market.aps]
    if unknown := sorted(set(chosen).difference(known)):
        raise click.BadParameter(f"no AP in {file} has the id {unknown[0]!r}.", param_hint="--ap")
    aps = list(dict.fromkeys(chosen)) or known
    with _offline.progress() as progress:
        found = progress.track(best_lies(market, aps, mechanism, tries), len(aps), description="Trying bids")
        lies = sorted(filter(None, found), key=lambda lie: -lie.profit)
        tried = progress.track(aps, description="Hiding rivals")
        hiders = sorted(concealments(market, tried, mechanism), key=lambda hider: -hider.profit)

    has_reports = not {customer.reported_by for customer in market.customers}.isdisjoint(aps)
    if as_json:
        document = {"mechanism": mechanism, "aps": len(aps), "lies": list(map(asdict, lies))}
        click.echo(
            json.dumps(document | ({"hidden_rivals": list(map(asdict, hiders))} if has_reports else {}))
        )
        return
    if lies:
        print_table(["AP", "True cost", "Paid", "False bid", "Then paid", "Profit"], map(_row, lies))
        click.echo(f"Under {mechanism}, a false bid pays for {len(lies):,} of {len(aps):,} APs.")
    else:
        click.echo(f"Under {mechanism}, no profitable false bid was found. APs tried: {len(aps):,}.")
    if hiders:
        print_table(["AP", "Paid", "Paid if it hides rivals", "Profit"], map(_hiding_row, hiders))
    if has_reports:
        click.echo(f"Hiding its guests' other choices pays for {len(hiders):,} of {len(aps):,} APs.")


def _row(lie: Lie) -> list[object]:
    return [
        lie.ap,
        *_amounts(lie.true_cost, lie.honest_payment, lie.false_bid, lie.false_payment, lie.profit),
    ]


def _hiding_row(hider: Concealment) -> list[object]:
    return [hider.ap, *_amounts(hider.honest_payment, hider.payment, hider.profit)]


def _amounts(*amounts: float | None) -> list[object]:
    return ["loses" if amount is None else rounded(amount) for amount in amounts]
