"""Markets without sectors clear, and are stored, exactly as by the last release before sectors."""

import pickle

import pytest

from controller.auction.mechanisms import clear
from controller.files.market import market_json
from controller.ledger.storage import archive, market_tables
from controller.simulation.scenario import Scenario, hexagonal_market
from tests.support.markets import random_market
from tests.support.sectors import random_sector_market

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", ["ae5783d"], indirect=True)]

CLEAR_AND_STORE = """
import pickle, sys
from pathlib import Path
from controller.auction.mechanisms import clear
from controller.files.market import market_json, parse_market
from controller.ledger import archive, sheets
file = Path(sys.argv[1])
markets = [parse_market(text) for text in pickle.loads(file.read_bytes())]
whole = [archive.begin_archive(m, {"ap99": "drained"})(clear(m)) for m in markets]
thin = [sheets.difference(sheets.unpack(a), sheets.unpack(b)) for a, b in zip(whole, whole[1:])]
file.write_bytes(pickle.dumps(([market_json(m) for m in markets], whole, thin)))
"""


def test_a_releases_stored_markets_open_replay_and_are_written_the_same(release, tmp_path):
    drawn = [random_market(seed, 12, 20) for seed in range(60)] + [hexagonal_market(Scenario(cells=2), 1)]
    (file := tmp_path / "markets").write_bytes(
        pickle.dumps([market_json(market).decode() for market in drawn])
    )
    release.run(CLEAR_AND_STORE, file)
    texts, whole, thin = pickle.loads(file.read_bytes())

    for text, packed in zip(texts, whole, strict=True):
        stored = archive.unpack(packed)
        assert market_json(stored.market) == text
        assert archive.begin_archive(stored.market, stored.left_out)(clear(stored.market)) == packed

    market = random_sector_market(1, 12, 20)
    with_sectors = market_tables.unpack(archive.begin_archive(market, {})(clear(market)))
    for packed, following, difference in zip(whole, whole[1:], thin, strict=False):
        own, base = market_tables.unpack(packed), market_tables.unpack(following)
        assert market_tables.difference(own, base) == difference
        assert market_tables.pack(market_tables.restore(difference, base)) == packed
        assert (
            market_tables.pack(
                market_tables.restore(market_tables.difference(own, with_sectors), with_sectors)
            )
            == packed
        )
