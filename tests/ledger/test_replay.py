from dataclasses import replace

import pytest

from controller.auction.market import Relief, Sector
from controller.auction.mechanisms import clear
from controller.ledger.analysis.replay import discrepancies, explain
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.archive import Archive, begin_archive, unpack
from tests.support.markets import market_of
from tests.support.sectors import random_sector_market

EPOCH = EpochSummary("north", 1, 1, 30, "shadow", "clock", 2, False, 1, 1, 1, 1, 0, 0, 2, 2, 0, 0.1)


def test_a_stored_market_with_sectors_is_confirmed_and_an_altered_sector_is_found():
    for seed in range(20):
        market = random_sector_market(seed)
        stored = unpack(begin_archive(market, {})(clear(market)))
        assert discrepancies(EPOCH, stored, []) == [], seed
    altered = replace(market, sectors=[Sector(name, [Relief(99, 99)]) for name in ("north", "south")])
    assert discrepancies(EPOCH, replace(stored, market=altered), [])


@pytest.mark.parametrize(
    ("sectors", "gain", "words"),
    [
        ([Sector("s")], 0, "your sector needed nothing"),
        ([Sector("other", [Relief(1, 9)])], 0, "your sector needed nothing"),
        ([Sector("s", [Relief(1, 0.5)])], 0, "It would have won below 0.5000"),
        ([Sector("s")], 0.25, "It would have won below 0.2500"),
    ],
)
def test_an_owner_is_told_when_its_sector_needed_nothing(sectors, gain, words):
    market = market_of({"a": 1}, {"x": "a"}, gain=gain, sectors=sectors)
    market = replace(market, customers=[replace(market.customers[0], sector="s")])
    archive = Archive(market, clear(market), {"b": "sector-idle"})
    assert words in explain("a", EPOCH, archive, None, "USD")[-1]
    assert explain("b", EPOCH, archive, None, "USD") == ["b took no part: your sector needed nothing."]
