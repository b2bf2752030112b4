"""Packing changes nothing that anybody reads."""

import itertools
import random
from dataclasses import fields, replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import text

from controller.auction.columns import LinkColumns
from controller.auction.market import (
    AccessPoint,
    Assignment,
    Customer,
    Link,
    Market,
    Outcome,
    Relief,
    Sector,
    Sleep,
    Winner,
)
from controller.files import InputError
from controller.ledger.analysis.history import read_market
from controller.ledger.analysis.recent import read_recent
from controller.ledger.billing.statements import GROUPINGS, imbalances, statement
from controller.ledger.records.settlement import Evidence, settle
from controller.ledger.storage import archive, epochs, int_columns, leases, packing
from controller.ledger.storage.markets import WHOLE_EVERY
from tests.support.examples import commit, delivered, lead, lease, pay

pytestmark = pytest.mark.ledger

OUTCOMES = [delivered(carried_bytes=2**40), delivered(held_seconds=7, cause="paused"), Evidence()]


def keep_books(dated, unsettled=(9, "ap2")):
    """Ten epochs over four days, in the middle of which ap1 changes hands."""
    rng = random.Random(1)
    lead(dated)
    for epoch in range(1, 11):
        granted = [lease(epoch, f"ap{n}", rng.randrange(10**n), [f"c{n}"]) for n in (1, 2, 12)]
        granted.append(replace(lease(epoch, "ap2", 40), welcome=True))
        commit(dated, epoch, granted)
        pay(dated, [settle(g, rng.choice(OUTCOMES)) for g in granted if (epoch, g.ap) != unsettled])
        if epoch == 5:
            with dated.writing() as db:
                db.execute(text("UPDATE aps SET owner = 'Zoë' WHERE ap = 'ap1'"))
        dated.time += 30_000


def pack_all(ledger):
    return sum(iter(lambda: packing.pack(ledger, "north"), 0))


def test_every_reader_sees_the_same_however_far_packing_has_got(dated):
    began = dated.time
    keep_books(dated)
    bounds = [None, *(datetime.fromtimestamp(began + s, UTC) for s in (30_000, 260_000))]
    spans = [*itertools.combinations(bounds, 2), (None, None)]

    def read():
        assert imbalances(dated) == []
        return (
            [list(statement(dated, by, *span)) for by in GROUPINGS for span in spans],
            list(statement(dated, "reason", None, None, "Zoë")),
            leases.read_leases(dated, "north", range(11)),
            leases.read_leases(dated, "north", [2, 7], "ap1"),
            read_recent(dated, "north", 3),
        )

    before = read()
    assert len(list(statement(dated, "lease", None, None))) == 40
    assert packing.pack(dated, "north") == 2 and read() == before
    assert pack_all(dated) == 6 and read() == before
    with dated.reading() as db:
        assert set(db.scalars(text("SELECT epoch FROM leases"))) == {9, 10}


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("DELETE FROM blocks WHERE epoch = 2", "the amount of epoch north 2"),
        ("UPDATE blocks SET entries = substr(entries, 1, 60) WHERE epoch = 2", "north 2 are damaged"),
        ("UPDATE totals SET guests = 9", "the total of AP ap1"),
        ("DELETE FROM accounts WHERE ap = 'ap12'", "is missing"),
    ],
)
def test_damage_to_what_is_packed_is_found(dated, damage, words):
    keep_books(dated)
    pack_all(dated)
    with dated.writing() as db:
        db.execute(text(damage))
    assert words in "\n".join(imbalances(dated))


def test_an_unpaid_lease_is_never_packed(dated):
    keep_books(dated, unsettled=(1, "ap1"))
    with dated.writing() as db:
        db.execute(text("DELETE FROM open_leases"))
    assert pack_all(dated) == 0 and imbalances(dated)


@given(st.lists(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 300))))
def test_any_numbers_come_back_from_planes(lists):
    columns = int_columns.unpack(int_columns.pack(np.array(numbers, np.int64) for numbers in lists))
    assert [column.tolist() for column in columns] == lists


def market_at(epoch):
    """Every field is set somewhere. From one epoch to the next, a few rows come, go or change."""
    rng, names = random.Random(0), [f'"Zoë" {n}\n' for n in range(epoch, epoch + 200)]
    aps = [AccessPoint(f"ap{n}", rng.random(), 10.0) for n in range(40)]
    aps[0] = AccessPoint("ap0", 1 / epoch, 1e-300, {"2": 0.5, "5": 1.0}, -0.1, 3.0, 0.2, 0.01)
    customers = [Customer(name, 1.5) for name in names]
    customers[1] = Customer(names[1], 2.0, 0.3, "007", "gone", "5", 0.25)
    links = [
        Link(name, f"ap{1 + (n + k) % 39}", random.Random(n + k).random())
        for n, name in enumerate(names, epoch)
        for k in range(epoch % 7 and 4)
    ]
    won = [Winner("ap0", 0.1 + 0.2)], [Assignment(names[0], "ap0", "5")]
    outcome = Outcome("clock", 2, -1 / 3, *won, ("007",), True)
    market = Market(0.25, aps, customers, links, 0.2, 0.02)
    if epoch % 5 < 3:  # Sectors come and go, so each kind of market is thinned against each.
        aps[0] = replace(aps[0], overlap={"ap1": 0.5, "gone": 1 / epoch})
        customers[1] = replace(customers[1], traffic_mbps=0.0, reported_by="ap0")
        customers[2] = replace(customers[2], traffic_mbps=0.07)
        busy = Sector("007", [Relief(7.0, 0.9), Relief(1 / epoch, 0.45)], Sleep(3.0, 0.08))
        market = replace(market, sectors=[busy, Sector("idle")], shows_rivals=0.63)
        outcome = replace(outcome, sleeping_sectors=("007",))
    return archive.Archive(market, outcome, {"ap99": "drained"})


def packed(stored):
    return archive.begin_archive(stored.market, stored.left_out)(stored.outcome)


def test_a_market_is_stored_exactly_with_every_field():
    stored = market_at(1)
    market, outcome = stored.market, stored.outcome
    for example in (market, market.aps[0], market.customers[1], outcome, outcome.assignments[0]):
        assert all(getattr(example, field.name) != field.default for field in fields(example))
    in_columns = replace(stored, market=replace(market, links=LinkColumns.of(market)))
    assert archive.unpack(packed(stored)) == archive.unpack(packed(in_columns)) == stored


def test_thinned_markets_are_small_come_back_exactly_and_expire_from_the_oldest(dated):
    lead(dated)
    last = WHOLE_EVERY + 3
    for epoch in range(1, last + 1):
        commit(dated, epoch, [], archive=packed(market_at(epoch)))
        epochs.compact(dated, "north", 30 * (last - 2))
        dated.time += 30
    assert read_market(dated, "north", 1) is None
    assert all(read_market(dated, "north", epoch) == market_at(epoch) for epoch in range(2, last + 1))
    with dated.writing() as db:
        assert db.scalar(text("SELECT length(archive) FROM markets WHERE epoch = 2")) < (
            len(packed(market_at(2))) / 3
        )
        db.execute(text(f"UPDATE markets SET archive = substr(archive, 1, 99) WHERE epoch = {last}"))
    with pytest.raises(InputError, match=f"epoch {last - 1} is damaged"):
        read_market(dated, "north", last - 1)
    assert read_market(dated, "north", WHOLE_EVERY - 1) == market_at(WHOLE_EVERY - 1)
