"""What the owner is shown."""

import json

from ap_agent.daemon import status
from ap_agent.interfaces import Traffic
from ap_agent.protocol import WelcomeTerms
from tests.ap_agent.bench import PHONE, TABLET, Bench, guest


def shown(bench):
    return status.render(json.loads(json.dumps(status.snapshot(bench.agent, None, bench.now, None))))


def test_it_shows_the_lease_the_guests_and_the_earnings_and_names_nobody():
    bench = Bench(monthly_cap_gb=200)
    bench.lease(guest(), guest(TABLET), currency="EUR", payment_micros=4167, earned_micros=1_200_000)
    bench.join(PHONE)
    bench.line.pending = {PHONE: Traffic(48_000_000, 2_000_000)}
    bench.run(10)
    assert shown(bench).splitlines() == [
        "AP       home, in zone city",
        "Broker   connected",
        "Offer    50.0 Mbit/s at 0.50 EUR an hour",
        "Lease    8 Mbit/s for 0.004167 EUR, ending in 30 s unless renewed",
        "Guest 1  connected, 48.0 MB down and 2.0 MB up under this lease",
        "Guest 2  expected, 0.0 MB down and 0.0 MB up under this lease",
        "Data     0.05 of 200 GB this month",
        "Earned   1.20 EUR",
    ]


def test_it_says_why_nothing_is_offered():
    assert "nothing: you have paused it" in shown(Bench(paused=True))
    assert "nothing: this month's data cap is used up" in shown(Bench(monthly_cap_gb=0))


def test_it_shows_welcomes_and_why_the_door_is_shut():
    bench, terms = Bench(), WelcomeTerms(1, 1.0, 90.0, 50_000)
    assert "Door     shut to newcomers: the operator has not answered lately" in shown(bench)
    bench.lease(welcome=terms, currency="EUR", welcomed=(TABLET,), welcome_payment_micros=300)
    assert "Door" not in shown(bench)
    bench.join(PHONE)
    assert shown(bench).splitlines()[3:7] == [
        "Door     shut to newcomers: there is no room for another guest",
        "Lease    none",
        "Welcome  1 served now, at 0.05 EUR an hour each",
        "Welcomed 1 since the agent started, for 0.0003 EUR",
    ]


def test_it_says_why_the_ap_is_suspended_and_for_how_long():
    bench = Bench()
    bench.lease(shut="suspended", trust=0.43, suspended_epochs=236)
    assert shown(bench).splitlines()[3:6] == [
        "Door     shut to newcomers: the operator has suspended this AP",
        "Trust    43%: by the operator's figures, guests got that share of what was leased",
        "         It fell below half, so you are suspended for 118 min more.",
    ]


def test_it_gives_the_operators_reason_for_refusing_its_bids_while_that_stands():
    bench = Bench()
    bench.lease(shut="bssid-taken")
    assert shown(bench).splitlines()[2:4] == [
        "Refused  the operator has this router's BSSID under another AP's name, as after enrolling again",
        f"         Ask the operator to run: airlease hand-over {bench.bids[-1].radios[0].bssid} --to home",
    ]
    assert bench.bss.access.shut and "not answered" not in shown(bench)
    bench.lease()
    assert "Refused" not in shown(bench)
