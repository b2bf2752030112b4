"""An owner's statement as text, or as a page that prints on one sheet and needs no other file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from html import escape
from typing import Any

import click

from controller.cli._money import print_lines
from controller.ledger.billing.owner_statements import ApEarnings
from controller.ledger.billing.payouts import Payout
from controller.ledger.billing.statements import money
from controller.ledger.records.owners import Owner

_NOTE = (
    "Hours are those for which the operator leased your WiFi. Pay is for keeping capacity ready, and does "
    "not depend on the GB that guests used. Days are in UTC."
)
_STYLE = """
body { font: 11pt/1.4 system-ui, sans-serif; max-width: 48em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; width: 100%; margin: 1em 0; }
th, td { border-bottom: 1px solid #bbb; padding: .3em .5em; text-align: left; }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap; }
tr { break-inside: avoid; }
h2 { font-size: 1.1em; margin: 1.5em 0 0; }
"""

Section = tuple[str, Sequence[str], Sequence[Sequence[object]]]
"""A title, the columns' names, and the rows."""


@dataclass(frozen=True, slots=True)
class OwnerStatement:
    owner: Owner
    span: str
    currency: str
    aps: Sequence[ApEarnings]
    payout: Payout | None = None
    """For a closed period."""
    decimals: int = 2

    def record(self) -> dict[str, Any]:
        who = {"owner_id": self.owner.id, "owner": self.owner.name, "email": self.owner.email}
        paid = (
            {name: n for name, n in asdict(self.payout).items() if name != "owner"} if self.payout else None
        )
        earnings = {"aps": list(map(asdict, self.aps)), "payout": paid}
        return who | {"payment_reference": self.owner.payment_reference, **earnings}

    def echo(self) -> None:
        click.echo("\n".join([self._title(), *self._facts()]))
        for title, names, rows in self._sections():
            click.echo(f"\n{title}")
            print_lines(names, rows, self.currency)
        click.echo(f"\n{_NOTE}\n")

    def html(self) -> str:
        title = escape(self._title())
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
                '<meta name="viewport" content="width=device-width">',
                f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
                f"<p>{'<br>'.join(map(escape, self._facts()))}</p>",
                *(self._table(*section) for section in self._sections()),
                f"<p>{_NOTE}</p>\n</html>\n",
            ]
        )

    def _title(self) -> str:
        return f"WiFi statement for {self.owner.name}"

    def _facts(self) -> list[str]:
        reference = self.owner.payment_reference
        return [
            self.span,
            f"Owner id: {self.owner.id}",
            *[f"Payment reference: {reference}"] * bool(reference),
        ]

    def _sections(self) -> list[Section]:
        amounts = ["agreed_micros", "withheld_micros", "unsettled_micros", "paid_micros"]
        if not any(ap.unsettled_micros for ap in self.aps):
            amounts.remove("unsettled_micros")

        def row(name: str, aps: Sequence[ApEarnings]) -> list[object]:
            use = (sum(ap.hours for ap in aps), sum(ap.gigabytes for ap in aps))
            pay = (money(sum(getattr(ap, amount) for ap in aps)) for amount in amounts)
            return [name, *(Decimal(f"{figure:.2f}") for figure in use), *pay]

        names = ["AP", "Hours", "GB", *(n.replace("paid", "earned").capitalize() for n in amounts)]
        rows = [*(row(ap.ap, [ap]) for ap in self.aps), row("Total", self.aps)]
        sections: list[Section] = [("Earnings", names, rows)]
        if why := [(ap.ap, w.explanation, money(w.micros)) for ap in self.aps for w in ap.withheld]:
            sections.append(("Why pay was withheld", ["AP", "Reason", "Withheld_micros"], why))
        if paid := self.payout:
            steps = [
                ("Brought forward", money(paid.brought_forward_micros)),
                ("Earned", money(paid.earned_micros)),
                ("Your payout", money(paid.payout_micros).quantize(Decimal(1).scaleb(-self.decimals))),
                ("Carried forward", money(paid.carried_forward_micros)),
            ]
            sections.append(("Payout", ["", "Amount_micros"], steps))
        return sections

    def _table(self, title: str, names: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
        kinds = [' class="number"' * isinstance(cell, Decimal) for cell in rows[0]]

        def line(tag: str, cells: Sequence[object]) -> str:
            marked = (f"<{tag}{kind}>{escape(str(c))}</{tag}>" for kind, c in zip(kinds, cells, strict=True))
            return f"<tr>{''.join(marked)}</tr>"

        heading = line("th", [name.replace("_micros", f" {self.currency}") for name in names])
        return "\n".join([f"<h2>{title}</h2>\n<table>", heading, *(line("td", r) for r in rows), "</table>"])
