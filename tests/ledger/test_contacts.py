"""What the ledger keeps of APs' presence, and of declared demand."""

import asyncio
import time
from dataclasses import replace

import pytest
from sqlalchemy import text

from ap_agent.protocol import AgentFault, AgentInfo
from controller.exchange.declarations import DemandKeeper
from controller.exchange.rules.intake.demand import DemandBook
from controller.exchange.rules.reports import contacts as rules
from controller.files.demand import Heard
from controller.ledger.records.contacts import Contact, FleetCounts
from controller.ledger.storage import contacts, credentials, declarations, registry
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from tests.support.examples import bssid, demand, lead, mac
from tests.support.servers import connect

DAY = 86_400


def test_contacts_are_counted_and_demand_lapses(ledger_url):
    now = [10.0 * DAY]
    with Ledger(ledger_url, clock=lambda: now[0]) as ledger:
        ledger.migrate("USD")
        for ap in ("invited", "unheard"):
            credentials.invite(ledger, ap, "north", "Ann", ap, 60)
        with ledger.writing() as db:
            credentials.redeem(ledger, db, "unheard", "key")
        heard = {
            "up": Contact(5, True, AgentInfo("0.3.0", "Linux mips", (AgentFault("clock"),))),
            "down": Contact(9.5 * DAY, False),
            **dict.fromkeys(("dead", "drained", "revoked"), Contact(8 * DAY, False)),
        }
        registry.claim(ledger, "north", {ap: [] for ap in heard})
        registry.set_drained(ledger, "drained", True), registry.revoke(ledger, "revoked")
        term = lead(ledger)
        for changed in ({"down": Contact(1, True)}, heard):
            contacts.record_contacts(ledger, "north", term, changed)
        assert contacts.read_contacts(ledger, "north") == heard
        assert contacts.count_fleet(ledger, "north", listening_since=now[0]) == FleetCounts(4, 3, 1)
        assert contacts.count_fleet(ledger, "north", listening_since=0) == FleetCounts(4, 3, 2)

        located = demand(1, latitude=1.0, longitude=2.0, scan=(Heard(bssid(1), -50.0),))
        declared = {f"subscriber{n}": (located if n == 1 else demand(n), 100.0 * n) for n in (1, 2, 3)}
        declarations.record_declarations(ledger, "north", declared)
        declarations.record_declarations(ledger, "north", {"subscriber3": None})
        assert set(declarations.read_declarations(ledger, "north")) == {(demand(1), 100), (demand(2), 200)}
        now[0] += 150
        assert declarations.read_declarations(ledger, "north") == [(demand(2), 50)]
        assert declarations.read_declarations(ledger, "south") == []
        declarations.record_declarations(ledger, "north", {})
        with ledger.reading() as db:
            assert db.scalars(text("SELECT customer FROM declarations")).all() == ["subscriber2"]


def test_an_ap_is_not_called_offline_before_it_had_time_to_bid():
    known = {"quiet": Contact(1, True)}
    assert rules.follow_contacts(known, {}, has_heard_all=False) == known
    assert rules.follow_contacts(known, {}, has_heard_all=True) == {"quiet": Contact(1, False)}


def test_news_is_stored_at_once_and_times_take_turns(monkeypatch):
    monkeypatch.setattr(rules, "MOST_REFRESHED", 1)
    stored = {"fresh": 90, "behind": 20, "furthest": 10, "upgraded": 90}
    stored = {ap: Contact(at, True) for ap, at in stored.items()}
    latest = dict.fromkeys([*stored, "new"], Contact(100, True))
    latest["upgraded"] = replace(latest["upgraded"], agent=AgentInfo("1"))
    assert rules.worth_storing(stored, latest).keys() == {"furthest", "upgraded", "new"}


def test_demand_outlasts_an_outage_of_the_ledger_and_keeps_its_age(ledger_url, monkeypatch):
    def away(*_):
        raise LedgerUnavailableError("away")

    with connect(ledger_url) as ledger:
        ledger.migrate("USD")
        book, later = DemandBook(10), DemandBook(10)
        keeper, now = DemandKeeper("north", book, ledger, lambda: False), time.monotonic()
        book.apply([demand(1), demand(2), demand(3)], (), now - 100)
        asyncio.run(keeper.save_now())
        book.apply([demand(4, macs=(mac(2),))], ["subscriber3"], now)
        book.note_sign_in(demand(5, identity="signed-in"), now)
        with monkeypatch.context() as outage:
            outage.setattr(declarations, "record_declarations", away)
            asyncio.run(keeper.save_now())
        asyncio.run(keeper.save_now())
        DemandKeeper("north", later, ledger, lambda: False).restore()
    left = {customer: need.seconds_left(now) for customer, need in later.needs.items()}
    assert left == pytest.approx({"subscriber1": 200, "subscriber4": 300}, abs=30)
