"""The options that describe a scenario. Each is named for the field of `Scenario` that it sets."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from controller.cli._options import Number
from controller.simulation.scenario import Scenario

_Command = TypeVar("_Command", bound=Callable[..., Any])
_AMOUNT = Number(0, 10**9)


def _least_first(_context: click.Context, _option: click.Parameter, pair: tuple[float, float]) -> object:
    if pair[0] > pair[1]:
        raise click.BadParameter("give the least first.")
    return pair


_OPTIONS: dict[str, dict[str, Any]] = {
    "cells": {"type": click.IntRange(min=1), "help": "Cell sites, of three sectors each."},
    "cell_spacing_metres": {"type": Number(1, 10**6), "help": "Distance between cell sites."},
    "aps_per_sector": {"type": click.IntRange(min=0), "help": "APs in each sector."},
    "sector_mbps": {"type": _AMOUNT, "help": "Demand that a sector's customers share."},
    "demand_spread": {"type": Number(0, 1), "help": "How far a demand strays from the even share."},
    "uplink_mbps": {"type": _AMOUNT, "nargs": 2, "callback": _least_first, "help": "Least and most uplink."},
    "max_bid": {"type": _AMOUNT, "help": "Bids are uniform from 0 to this."},
    "gain": {"type": _AMOUNT, "help": "What offloading one customer is worth."},
    "transmit_dbm": {"type": Number(-100, 100), "help": "Transmit power."},
    "loss_at_1m_db": {"type": Number(0, 200), "help": "Path loss at one metre."},
    "path_loss_exponent": {"type": Number(1, 10), "help": "2 is free space, as in the paper."},
}


def scenario_options(command: _Command) -> _Command:
    defaults = Scenario()
    for field, settings in reversed(_OPTIONS.items()):
        option = click.option(f"--{field.replace('_', '-')}", default=getattr(defaults, field), **settings)
        command = option(command)
    return command
