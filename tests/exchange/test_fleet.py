"""Each AP's state, and why it earns nothing."""

from dataclasses import replace
from typing import get_args

import pytest

from ap_agent.protocol import AgentFault, AgentInfo
from controller.exchange.metrics import Metrics
from controller.exchange.rules.market.screening import Exclusion
from controller.exchange.rules.reports.fleet import REASONS, STATES, LastClose, describe_fleet
from controller.exchange.rules.zone import Zone
from controller.ledger.analysis.replay import _LEFT_OUT
from controller.ledger.records.contacts import ApRecord, Contact, FleetRecords
from controller.ledger.records.epochs import Standing
from controller.ledger.records.members import Member
from tests.support.examples import bid, bssid, demand, settings

NOW = 1_800_000_000
AGENT = AgentInfo("0.3.0", "OpenWrt 24.10.2 mips_24kc")
JOINED = Member("Ann", enrolled=True, bssids=(bssid(1),))


def describe(offer=None, member=JOINED, record=None, last=None, paused=False, customers=1, **market):
    rules = settings({"enrolment": {"required": True}}, **market)
    zone = Zone("default", rules, Metrics(rules))
    zone.demand.apply([demand(n + 1) for n in range(customers)], (), 0)
    if offer:
        zone.enter_bid("ap1", offer, 10)
    standing = Standing(0, paused, 0, {"ap1": member}, frozenset())
    records = FleetRecords(NOW, {"ap1": record or ApRecord()})
    [row] = describe_fleet(zone.snapshot(14), standing, rules, records, last or LastClose())
    return row


@pytest.mark.parametrize(
    ("member", "record", "state", "code"),
    [
        (Member("Ann"), ApRecord(token_expires_at=NOW + 1), "never-joined", "never-joined"),
        (Member("Ann"), ApRecord(token_expires_at=NOW), "never-joined", "token-expired"),
        (JOINED, ApRecord(None, NOW + 1), "offline", "never-heard"),
        (JOINED, ApRecord(Contact(5, False), NOW + 1), "offline", "offline"),
        (JOINED, ApRecord(Contact(5, False), NOW - 1), "offline", "certificate-expired"),
        (replace(JOINED, revoked=True), ApRecord(), "revoked", "revoked"),
    ],
)
def test_a_silent_ap_says_how_far_it_got(member, record, state, code):
    row = describe(member=member, record=record)
    assert (row.state, row.reason_code, row.reason) == (state, code, REASONS[code])


def test_a_bid_is_fresher_than_the_ledger():
    record = ApRecord(Contact(5, False, AgentInfo("0.2.0")), sector="s1")
    silent, bidding = describe(record=record), describe(bid(1, 1, agent=AGENT), record=record)
    assert (silent.last_seen, silent.version, silent.sector) == (5, "0.2.0", "s1")
    assert (bidding.last_seen, bidding.version, bidding.platform) == (NOW - 4, "0.3.0", AGENT.platform)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"paused": True}, "market-paused"),
        ({"shadow": True}, "shadow"),
        ({"reserve_per_hour": 0.5}, "reserve"),
        ({"customers": 0}, "no-demand"),
        ({"last": LastClose({"ap1": "no-customer-in-range"})}, "no-customer-in-range"),
        ({"last": LastClose({"ap1": "no-customer-in-range"}, capped=True)}, "daily-cap"),
        ({"last": LastClose({"ap1": "not-needed"})}, "not-needed"),
        ({"last": LastClose({"ap1": None})}, "lost"),
        ({"last": LastClose({"ap1": "nothing-offered"})}, "awaiting-auction"),
        ({}, "awaiting-auction"),
    ],
)
def test_a_bidder_without_a_lease_says_why(options, code):
    row = describe(bid(1, 1), **options)
    assert (row.state, row.reason_code, row.reason) == ("bidding", code, REASONS[code])


def test_only_a_fault_that_stops_the_offer_is_blamed():
    def empty(*faults):
        return describe(bid(1, 1, capacity_mbps=0, agent=replace(AGENT, faults=faults)))

    harmless, stopped = empty(AgentFault("clock")), empty(AgentFault("clock"), AgentFault("later", True))
    assert (harmless.state, list(harmless.faults)) == ("nothing-offered", ["clock"])
    assert (
        stopped.state == "agent-fault" and "later check" in stopped.reason and "clock" not in stopped.reason
    )
    assert describe(bid(1, 1, capacity_mbps=0)).reason_code == "nothing-explained"


def test_every_code_has_its_words():
    assert {*get_args(Exclusion), *STATES} - REASONS.keys() == {"leased", "bidding"}
    assert set(get_args(Exclusion)) - set(STATES) == {"no-customer-in-range"}
    assert set(get_args(Exclusion)) == _LEFT_OUT.keys()
