"""An epoch's market and outcome, as the ledger stores them for replay."""

import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pydantic_core import to_json

from controller.auction.market import Market, Outcome
from controller.files.market import market_json, outcome_document, parse_market, parse_outcome


@dataclass(frozen=True, slots=True)
class Archive:
    market: Market
    outcome: Outcome
    left_out: Mapping[str, str]
    """The APs that bid but were not in the market, each with the reason."""


def begin_archive(market: Market, left_out: Mapping[str, str]) -> Callable[[Outcome], bytes]:
    """Three lines of JSON, deflated, of which the first is a market file as `airlease clear` reads it.

    The market is packed at once, so that this can overlap its auction. The result adds the outcome.
    """
    deflater = zlib.compressobj(1)
    start = deflater.compress(market_json(market) + b"\n" + to_json(left_out) + b"\n")
    return lambda outcome: start + deflater.compress(to_json(outcome_document(outcome))) + deflater.flush()


def unpack(packed: bytes) -> Archive:
    market, left_out, outcome = zlib.decompress(packed).decode().split("\n")
    return Archive(parse_market(market), parse_outcome(json.loads(outcome)), json.loads(left_out))
