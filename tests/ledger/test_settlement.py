import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.ledger.records.settlement import REASONS, Evidence, micros_for, settle
from controller.ledger.records.trust import Reputation
from tests.support.examples import delivered, lease

pytestmark = pytest.mark.ledger

TWO_GUESTS = lease(customers=("a", "b"))


@pytest.mark.parametrize(
    ("evidence", "paid", "reason"),
    [
        (delivered(carried_bytes=0), 1000, "delivered"),
        (delivered(held_seconds=45), 1000, "delivered"),
        (delivered(held_seconds=28), 1000, "delivered"),
        (delivered(capacity_mbps=4, cause="owner-traffic"), 1000, "delivered"),
        (delivered(held_seconds=15, cause="paused"), 500, "cut-short:paused"),
        (delivered(capacity_mbps=1, cause="owner-traffic"), 250, "capacity-short:owner-traffic"),
        (delivered(held_seconds=15, capacity_mbps=1), 125, "capacity-short"),
        (delivered(held_seconds=6, final=False), 200, "vanished"),
        (Evidence(), 0, "unacknowledged"),
        (delivered(witnessed={0: 0.0}), 500, "observed-short"),
        (delivered(witnessed={0: 1.0, 1: 0.97}), 1000, "delivered"),
        (delivered(capacity_mbps=2, witnessed={0: 0.5, 1: 0.5}), 500, "capacity-short"),
        (delivered(held_seconds=15, witnessed={0: 0.5, 1: 0.5}), 250, "observed-short"),
        (delivered(held_seconds=15, capacity_mbps=2, witnessed={0: 0.5, 1: 0.5}), 250, "capacity-short"),
        (delivered(witnessed={0: 1.0}, witnessed_up={0: 0.0}), 500, "observed-short"),
    ],
)
def test_what_a_lease_pays(evidence, paid, reason):
    settlement = settle(TWO_GUESTS, evidence)
    assert (settlement.paid_micros, settlement.withheld_micros, settlement.reason) == (
        paid,
        1000 - paid,
        reason,
    )


def test_a_winner_left_idle_is_paid_without_a_report():
    assert settle(lease(customers=()), Evidence()).paid_micros == 1000


@given(
    st.integers(0, 2**53),
    st.floats(0, 86_400),
    st.floats(0, 1e5),
    st.booleans(),
    st.dictionaries(st.integers(0, 1), st.floats(0, 1)),
)
def test_no_evidence_pays_more_than_agreed_or_less_than_nothing(amount, held, mbps, final, witnessed):
    settlement = settle(
        lease(amount=amount, customers=("a", "b")), Evidence(True, final, held, mbps, 0, None, witnessed)
    )
    assert 0 <= settlement.paid_micros <= amount
    assert settlement.reason in REASONS


def test_hourly_prices_round_up_but_not_for_float_noise():
    assert [micros_for(price, 30) for price in (0, 0.1, 0.12, 0.036, 1e-6)] == [0, 834, 1000, 300, 1]


def test_rare_shortfalls_do_not_add_up():
    reputation = Reputation()
    for epoch in range(3000):
        evidence = delivered(capacity_mbps=2) if epoch % 50 == 0 else delivered()
        reputation = reputation.after(settle(TWO_GUESTS, evidence), epoch, 240)
    assert reputation.trust(3000, 240) > 0.95
