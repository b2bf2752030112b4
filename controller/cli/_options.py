"""Options and types that both offline and operator's commands use."""

import math
from typing import Any

import click

from controller.auction.mechanisms import MECHANISMS


class Number(click.FloatRange):
    """A range that also refuses NaN and infinity, which `FloatRange` lets through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
mechanism_option = click.option(
    "--mechanism", "-m", type=click.Choice(list(MECHANISMS)), default="clock", help="The auction to run."
)
