"""An epoch's market and outcome, as the ledger stores them for replay."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from controller.auction.market import Market, Outcome
from controller.files.market import market_document, outcome_document, parse_market, parse_outcome


@dataclass(frozen=True, slots=True)
class Archive:
    market: Market
    outcome: Outcome
    left_out: Mapping[str, str]
    """The APs that bid but were not in the market, each with the reason."""


def pack(archive: Archive) -> bytes:
    """Three lines of JSON, deflated. The first is a market file as `airlease clear` reads it."""
    documents = (market_document(archive.market), outcome_document(archive.outcome), archive.left_out)
    return zlib.compress("\n".join(json.dumps(d, separators=(",", ":")) for d in documents).encode(), 1)


def unpack(packed: bytes) -> Archive:
    market, outcome, left_out = zlib.decompress(packed).decode().split("\n")
    return Archive(parse_market(market), parse_outcome(json.loads(outcome)), json.loads(left_out))
