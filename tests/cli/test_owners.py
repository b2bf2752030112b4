"""Owners' records, transfers, statements and leaving, on both databases."""

import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest
from sqlalchemy import select, update

from controller.cells.register import ApSite
from controller.files.homes import Home
from controller.ledger.billing.owner_statements import explain
from controller.ledger.billing.statements import imbalances
from controller.ledger.records.settlement import REASONS, settle
from controller.ledger.storage import packing, schema
from controller.ledger.storage.homes import register_homes
from controller.ledger.storage.registry import read_members
from controller.ledger.storage.sectors import place_aps, set_household
from tests.cli.test_period import books as books
from tests.cli.test_period import currency as currency
from tests.support.examples import commit, delivered, lease, pay
from tests.support.processes import airlease

pytestmark = pytest.mark.ledger

MARKUP = "Zoë <script>alert(1)</script>"


@pytest.fixture
def run(books):
    homes = [
        Home(2, "ap1", "o1", "Sam Lee", "sam@example.net", "=V-001"),
        Home(3, "ap2", "o2", "Sam Lee", "", "007"),
        Home(4, "ap3", "../o3", MARKUP),
    ]
    with books.ledger.writing() as db:
        assert register_homes(books.ledger, db, "north", homes) == []
    return lambda *words: airlease(*words, "--config", books.config).output


def paid(run, *options):
    lines = json.loads(run("statement", "--json", *options))["lines"]
    return {line["owner_id"]: line["paid_micros"] for line in lines}


def test_namesakes_are_paid_apart_and_a_closed_period_keeps_its_names(books, run):
    books.earn(1, 50_000), books.earn(1, 70_000, "ap2")
    books.period("close", "--month", "2024-01")
    columns = ("owner", "owner_id", "payment_reference", "payout")
    assert [[row[name] for name in columns] for row in books.rows("show", 1)] == [
        ["Sam Lee", "o1", "'=V-001", "0.05"],
        ["Sam Lee", "o2", "'007", "0.07"],
    ]
    assert "give one of their ids: o1, o2" in run("statement", "--owner", "sam lee")
    before = books.rows("show", 1)
    run("owner", "set", "o2", "--name", "Samira Lee", "--payment-reference", "V-2")
    books.earn(2, 10_000, "ap2")
    books.period("close", "--month", "2024-02")
    assert books.rows("show", 1) == before
    assert [books.rows("show", 2)[0][name] for name in columns] == ["Samira Lee", "o2", "V-2", "0.01"]
    assert paid(run, "--owner", "samira lee") == {"o2": 80_000}
    for command in (["statement"], ["period", "show", 1]):
        assert "did you mean Samira Lee (o2)?" in run(*command, "--owner", "Samria Lee")
    assert "is taken, by Sam Lee (o1)" in run("owner", "add", "O1", "Another")
    assert "not an email address" in run("owner", "set", "o1", "--email", "sam")


def test_an_ap_passes_on_from_any_day_that_is_not_closed(books, run):
    for month, amount in enumerate((10_000, 20_000, 40_000), start=1):
        books.earn(month, amount)
        packing.pack(books.ledger, "north")
    books.earn(4, 80_000)
    books.period("close", "--month", "2024-01")
    assert "give 2024-02-01 or later" in run("owner", "transfer", "ap1", "o2", "--from", "2024-01-31")
    assert "instead of Sam Lee (o1)" in run("owner", "transfer", "ap1", "o2", "--from", "2024-03-28")
    for by in ("owner", "ap"):
        assert paid(run, "--by", by) == {"o1": 30_000, "o2": 120_000}
    assert paid(run, "--owner", "o1") | paid(run, "--owner", "o2") == {"o1": 30_000, "o2": 120_000}
    assert paid(run, "--owner", "o2", "--by", "lease", "--month", "2024-03") == {"o2": 40_000}
    run("owner", "transfer", "ap1", "o1", "--from", "2024-03-28")
    assert paid(run) == {"o1": 150_000}
    run("owner", "transfer", "ap1", "o2", "--from", "2024-03-29")
    books.period("close", "--to", "2024-04-30")
    assert [(row["owner_id"], row["payout"]) for row in books.rows("show", 2)] == [
        ("o1", "0.06"),
        ("o2", "0.08"),
    ]
    assert imbalances(books.ledger) == []

    run("owner", "transfer", "ap1", "../o3", "--from", "2999-01-01")
    with books.ledger.reading() as db:
        assert read_members(db, "north")["ap1"].owner == "o2"
        later = read_members(db, "north", datetime(2999, 1, 1, tzinfo=UTC).timestamp())["ap1"]
    assert (later.owner, later.owner_name) == ("../o3", MARKUP)
    assert "passes to another owner on 2999-01-01" in run("owner", "leave", "o2")
    assert "knows no AP named 'ap9'" in run("owner", "transfer", "ap9", "o1")


def test_a_statement_has_hours_data_and_pay_and_says_why_any_was_withheld(books, run, tmp_path):
    ledger = books.ledger
    for epoch, (day, seconds) in enumerate([(1, 900), (1, 900), (2, 900), (2, 1800), (3, 2700)], start=1):
        ledger.time = datetime(2024, 1, day, tzinfo=UTC).timestamp()
        granted = replace(lease(epoch, "ap3", 1_000_001), seconds=seconds)
        commit(ledger, epoch, [granted])
        with ledger.writing() as db:
            db.execute(update(schema.epochs).where(schema.epochs.c.epoch == epoch).values(seconds=seconds))
        held = {"held_seconds": 0, "cause": "paused"} if epoch == 2 else {"held_seconds": seconds}
        pay(ledger, [settle(granted, delivered(carried_bytes=300_000_000, **held))])
        if epoch < 5:
            packing.pack(ledger, "north")
    books.period("close", "--month", "2024-01")
    [told] = json.loads(run("owner", "statement", "--period", 1, "--out", tmp_path / "s", "--json"))[
        "statements"
    ]
    [ap] = told["aps"]
    assert (ap["hours"], ap["gigabytes"], ap["paid_micros"]) == (2, 1.5, 4_000_004)
    assert [(why["reason"], why["micros"]) for why in ap["withheld"]] == [("cut-short:paused", 1_000_001)]
    assert Path(told["file"]).parent == tmp_path / "s"
    page, text = Path(told["file"]).read_text(), run("owner", "statement", "../o3", "--period", 1)
    assert "<script>" not in page and "Zoë &lt;script&gt;" in page and MARKUP in text
    assert all("ended early, because sharing was paused" in form and "4.00" in form for form in (page, text))

    run("owner", "transfer", "ap3", "o1", "--from", "2024-02-01")
    hours = json.loads(run("owner", "statement", "--from", "2024-01-02", "--to", "2024-01-02", "--json"))
    assert [ap["hours"] for each in hours["statements"] for ap in each["aps"]] == [0.75]


def test_every_reason_to_withhold_has_plain_words():
    assert all(" " in explain(reason) for reason in REASONS if reason != "delivered")


@pytest.mark.parametrize("owner", ["o1", "Robin Oak"])
def test_an_owner_leaves_with_a_final_balance_and_is_erased(books, run, owner):
    """Robin Oak's id is a name, as in a migrated ledger."""
    ledger, ap = books.ledger, "ap1" if owner == "o1" else "ap4"
    with ledger.writing() as db:
        register_homes(ledger, db, "north", [Home(2, "ap4", "Robin Oak", "Robin Oak")])
    run(
        "owner",
        "set",
        owner,
        "--name",
        "Robin Ash",
        "--email",
        "robin@example.net",
        "--payment-reference",
        "RB1",
    )
    place_aps(ledger, {ap: ApSite(None, (45.4781, 9.2))}), set_household(ledger, owner, ["robins-phone"])
    books.earn(1, 56_000, ap), packing.pack(ledger, "north"), books.period("close", "--month", "2024-01")
    due = books.earn(2, 15_000, ap, settled=False)
    assert "has not left" in run("owner", "erase", owner)
    assert "Balance so far:         0.00 USD" in run("owner", "leave", owner)
    pay(ledger, due)
    assert "Final balance:          0.02 USD" in run("owner", "show", owner)
    with ledger.reading() as db:
        assert {name for name, member in read_members(db, "north").items() if member.revoked} == {ap}
    assert "has left" in run("owner", "transfer", "ap2", owner)
    assert "still owed 0.02 USD" in run("owner", "erase", owner)

    books.period("close", "--month", "2024-02")
    erased = json.loads(run("owner", "erase", "Robin Ash", "--json"))
    assert (erased["state"], erased["balance"]["closed_payouts_micros"]) == ("erased", 70_000)
    assert (erased["owner_id"] == owner) == (owner == "o1")
    assert [books.rows("show", n)[0]["payout"] for n in (1, 2)] == ["0.05", "0.02"]
    assert imbalances(ledger) == []
    with ledger.reading() as db:
        everything = str([db.execute(select(table)).all() for table in schema.metadata.sorted_tables])
    if ledger.file:
        everything += "".join(f.read_text("latin-1") for f in ledger.file.parent.glob(f"{ledger.file.name}*"))
    gone = ["Robin Ash", "robin@", "RB1", "robins-phone", "45.4781", *["Robin Oak"] * (owner != "o1")]
    assert [text for text in gone if text in everything] == []
