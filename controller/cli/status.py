import json
import time
from pathlib import Path
from typing import Any

import click

from controller.cli._operator import Api, api_options
from controller.cli._options import json_option
from controller.ledger.billing.statements import money


@click.command()
@api_options
@json_option
def command(config: Path, url: str | None, zone: str | None, as_json: bool) -> None:
    """Summarise a running controller. The exit status is 1 if it has a problem."""
    status = Api(config, url, zone).call("GET")
    if as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        for label, text in _lines(status):
            click.echo(f"{label:<10} {text}")
    if status["problems"]:
        raise SystemExit(1)


def _lines(status: dict[str, Any]) -> list[tuple[str, str]]:
    currency, cap, last = status["currency"], status["daily_cap_micros"], status["last_epoch"]
    lines = [
        ("Zone", f"{status['zone']}, {status['mode']}; this controller is its {status['role']}"),
        *_verdict(status.get("verdict")),
        ("APs", ", ".join(f"{count} {state}" for state, count in status["aps"].items()) or "none"),
    ]
    if last:
        lines += [
            (
                "Epoch",
                f"{last['epoch']}, {max(0, time.time() - last['closed_at']):.0f} s ago, "
                f"cleared by {last['mechanism']} in {last['clearing_seconds']:.3f} s",
            ),
            (
                "Offloaded",
                f"{last['offloaded']} of {last['customers']} customers, "
                f"{last['offloaded_mbps']:.1f} of {last['demand_mbps']:.1f} Mbit/s",
            ),
            ("Cost", f"{money(last['amount_micros'])} {currency} for that epoch"),
        ]
        if last.get("welcomes"):
            lines.append(
                ("Welcomed", f"{last['welcomes']} before it, for {money(last['welcome_micros'])} {currency}")
            )
    return [
        *lines,
        (
            "Today",
            f"{money(status['spent_today_micros'])} {currency} committed"
            + ("" if cap is None else f", of a cap of {money(cap)}"),
        ),
        *_limits(status),
        ("Sectors", _sectors(status)),
        *(("Problem", problem) for problem in status["problems"]),
    ]


def _limits(status: dict[str, Any]) -> list[tuple[str, str]]:
    """Those in force, whatever the file now says. A released controller does not give its reserve."""

    def amount(micros: int | None, per: str) -> str:
        return "none" if micros is None else f"{money(micros)} {status['currency']} {per}"

    lines = [("Cap", amount(status["daily_cap_micros"], "a day"))]
    if "reserve_micros_per_hour" in status:
        lines.insert(0, ("Reserve", amount(status["reserve_micros_per_hour"], "an hour for one AP")))
    return lines


def _verdict(verdict: dict[str, Any] | None) -> list[tuple[str, str]]:
    """A released controller gives none."""
    if verdict is None:
        return []
    causes = (("", f"{cause['text']} {cause['remedy']}") for cause in verdict["causes"])
    return [("Verdict", verdict["summary"]), *causes]


def _sectors(status: dict[str, Any]) -> str:
    text = f"{status['sectors_can_sleep']} of {status['sectors']} can sleep"
    if status.get("sectors_open") is not None:
        text += f"; {status['sectors_open']} open, {status['sectors_without_fresh_load']} with no fresh load"
    return text
