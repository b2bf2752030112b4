"""Each test that takes `ledger` runs on SQLite and on PostgreSQL."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from controller.files import InputError
from controller.ledger.billing.statements import imbalances, statement
from controller.ledger.records.settlement import Evidence, settle
from controller.ledger.storage import credentials, epochs, leases, registry, terms
from controller.ledger.storage.database import ConflictError
from controller.ledger.storage.schema import metadata
from controller.ledger.storage.terms import DeposedError
from tests.support.examples import bssid, commit, delivered, lead, lease
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger


def pay(ledger, item, evidence=None, term=1):
    return leases.record_delivery(ledger, "north", term, {}, [settle(item, evidence or delivered())], 240)


def test_the_migrations_make_the_schema(ledger):
    ledger.migrate("USD")
    with ledger.reading() as db:
        assert compare_metadata(MigrationContext.configure(db), metadata) == []


def test_a_ledger_keeps_its_currency(ledger):
    with pytest.raises(InputError, match=r"market\.currency: is EUR, but the ledger is kept in USD"):
        ledger.migrate("EUR")


def test_a_ledger_from_a_later_version_is_left_alone(ledger):
    with ledger.writing() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InputError, match="later version"):
        ledger.migrate("USD")


def test_a_lease_is_paid_once_however_often_it_is_settled(ledger):
    lead(ledger)
    commit(ledger, 1, [lease()])
    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(lambda _: len(pay(ledger, lease())), range(8))) == 1
    assert pay(ledger, lease(), delivered(held_seconds=3)) == []
    assert epochs.read_standing(ledger, "north").members["ap1"].earned_micros == 1000
    assert leases.read_open_leases(ledger, "north") == []
    assert imbalances(ledger) == []


def test_evidence_outlives_the_controller(ledger):
    lead(ledger)
    commit(ledger, 1, [lease(), lease(ap="ap2", customers=("Zoë's",))])
    seen = delivered(final=False, witnessed={0: 0.25})
    leases.record_delivery(ledger, "north", 1, {(1, "ap1"): seen}, [], 240)
    assert dict(leases.read_open_leases(ledger, "north")) == {
        lease(): seen,
        lease(ap="ap2", customers=("Zoë's",)): Evidence(),
    }


def test_a_lease_is_stored_exactly_whatever_its_amount_and_its_guests_names(ledger):
    lead(ledger)
    names = ("007", "null", '"}]', "\\u0041\\", "%s :name ?", "'); DROP TABLE leases; --", "\U0001f4f6")
    odd = lease(amount=2**53 + 1, customers=names)
    commit(ledger, 1, [odd])
    assert leases.read_open_leases(ledger, "north") == [(odd, Evidence())]
    assert leases.read_leases(ledger, "north", [1])[0].amount_micros == 2**53 + 1
    assert epochs.read_standing(ledger, "south").leased_elsewhere == set(names)


def test_a_shortfall_is_kept_with_its_reason_and_costs_trust(ledger):
    lead(ledger)
    commit(ledger, 1, [lease()])
    pay(ledger, lease(), delivered(witnessed={0: 0.6}))
    [record] = leases.read_leases(ledger, "north", [1])
    assert (record.paid_micros, record.reason) == (600, "observed-short")
    assert epochs.read_standing(ledger, "north").members["ap1"].reputation.trust(1, 240) == 0.96


def test_an_epoch_is_recorded_once(ledger):
    lead(ledger)
    commit(ledger, 1, [lease()])
    for epoch in (1, 3):
        with pytest.raises(ConflictError):
            commit(ledger, epoch, [lease(epoch)])
    assert [line.leases for line in statement(ledger, "owner", None, None)] == [1]


def test_a_later_term_fences_out_every_write_of_the_earlier(ledger):
    lead(ledger)
    commit(ledger, 1, [lease()])
    assert lead(ledger) == 2
    for write in (
        lambda: commit(ledger, 2, []),
        lambda: pay(ledger, lease()),
        lambda: terms.beat(ledger, "north", 1),
    ):
        with pytest.raises(DeposedError):
            write()
    assert len(pay(ledger, lease(), term=2)) == 1


def test_of_rival_standbys_one_takes_over_and_none_from_a_living_leader(ledger):
    seen = terms.read_pulse(ledger, "north")
    with ThreadPoolExecutor(4) as pool:
        assert [
            term
            for term in pool.map(lambda n: terms.take_over(ledger, "north", seen, str(n)), range(4))
            if term
        ] == [1]
    seen = terms.read_pulse(ledger, "north")
    terms.beat(ledger, "north", 1)
    assert terms.take_over(ledger, "north", seen, "late") is None


def test_a_leader_frozen_inside_a_transaction_cannot_hold_its_zone(postgres):
    url = postgres.new_database()
    with connect(url, stall_seconds=0.2) as frozen, connect(url) as standby:
        standby.migrate("USD")
        lead(frozen)
        with pytest.raises(InputError, match="unavailable"), frozen.writing() as db:
            terms.fence(db, "north", 1)
            assert lead(standby) == 2


def test_the_cap_holds_across_zones_and_renews_each_day(dated):
    lead(dated), lead(dated, "south")
    commit(dated, 1, [lease()], cap=1500)
    south = [lease(ap="ap2", customers=("other",))]
    with pytest.raises(ConflictError, match="daily cap"):
        commit(dated, 1, south, "south", cap=1500)
    assert (
        epochs.read_standing(dated, "south").last_epoch,
        epochs.read_standing(dated, "south").spent_today_micros,
    ) == (0, 1000)
    dated.time += 86_400
    commit(dated, 1, south, "south", cap=1500)
    assert imbalances(dated) == []


@pytest.mark.parametrize("release", ["next epoch", "lease runs out"])
def test_a_customer_is_leased_in_one_zone_at_a_time(dated, release):
    lead(dated), lead(dated, "south")
    commit(dated, 1, [lease()])
    assert epochs.read_standing(dated, "south").leased_elsewhere == {"subscriber1"}
    with pytest.raises(ConflictError) as error:
        commit(dated, 1, [lease(ap="ap2")], "south")
    assert "subscriber1" not in str(error.value)
    if release == "next epoch":
        commit(dated, 2, [])
    else:
        dated.time += 45
    assert not epochs.read_standing(dated, "south").leased_elsewhere
    commit(dated, 1, [lease(ap="ap2")], "south")


def test_an_ap_belongs_to_one_zone_and_a_bssid_to_one_ap(ledger):
    assert registry.claim(ledger, "north", {"ap1": [bssid(1)]})
    assert not registry.claim(ledger, "south", {"ap1": [bssid(2)]})
    registry.claim(ledger, "north", {"ap2": [bssid(n) for n in range(1, 40)]})
    members = epochs.read_standing(ledger, "north").members
    assert members["ap1"].bssids == (bssid(1),)
    assert bssid(1) not in members["ap2"].bssids
    assert len(members["ap2"].bssids) <= registry.MAX_BSSIDS
    assert not epochs.read_standing(ledger, "south").members


def test_markets_expire_and_payments_do_not(dated):
    lead(dated)
    commit(dated, 1, [lease()])
    dated.time += 7200
    commit(dated, 2, [lease(2)])
    epochs.compact(dated, "north", 3600)
    assert [epochs.read_archive(dated, "north", epoch) for epoch in (1, 2)] == [None, b"archive"]
    assert len(leases.read_leases(dated, "north", [1, 2])) == 2


def test_a_backlog_of_markets_expires_a_little_at_a_time(dated):
    lead(dated)
    for epoch in range(1, 13):
        commit(dated, epoch, [], archive=os.urandom(1_000_000))
    dated.time += 7200
    dated.checkpoint()
    left = []
    for most_bytes in (3_000_000, 10, 10**9):
        epochs.compact(dated, "north", 3600, most_bytes)
        left.append([n for n in range(1, 13) if epochs.read_archive(dated, "north", n)])
    assert left == [list(range(4, 13)), list(range(6, 13)), []]


def test_an_ap_moves_to_another_zone_with_its_earnings_and_its_suspension(ledger):
    lead(ledger), lead(ledger, "south")
    for epoch in range(1, 8):
        commit(ledger, epoch, [lease(epoch)])
    pay(ledger, lease(1))
    suspended = [
        pay(ledger, lease(n), delivered(witnessed={0: 0.0}))[0].suspends_at_trust for n in range(2, 6)
    ]
    assert suspended == [None, None, 0.37, None]
    commit(ledger, 1, [], "south")
    before = epochs.read_standing(ledger, "north").members["ap1"]

    with pytest.raises(InputError, match="already belongs to 'ap1'"):
        credentials.invite(ledger, "ap1", "south", "somebody else", "secret", 60)
    credentials.invite(ledger, "ap1", "south", "ap1", "secret", 60)
    pay(ledger, lease(6), delivered(witnessed={0: 0.5}))  # What it was still owed in the north.
    after = epochs.read_standing(ledger, "south").members["ap1"]
    assert not epochs.read_standing(ledger, "north").members and after.earned_micros == 1500
    assert after.reputation.trust(1, 240) == before.reputation.trust(7, 240) < 0.5
    assert (after.reputation.suspended(240), after.reputation.suspended(241)) == (True, False)
    assert imbalances(ledger) == []


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE aps SET earned_micros = 2000",
        "DELETE FROM leases WHERE epoch = 2",
        "DELETE FROM epochs WHERE epoch = 1",
        "DELETE FROM open_leases",
        "DELETE FROM spending",
    ],
)
def test_books_that_do_not_balance_are_found(ledger, damage):
    lead(ledger)
    commit(ledger, 1, [lease()]), commit(ledger, 2, [lease(2)]), pay(ledger, lease())
    assert imbalances(ledger) == []
    with ledger.writing() as db:
        db.execute(text(damage))
    assert imbalances(ledger)


def test_a_backup_restores_whole_and_carries_on(ledger, ledger_url, tmp_path, request):
    lead(ledger)
    commit(ledger, 1, [lease()]), commit(ledger, 2, [lease(2)]), pay(ledger, lease())
    backup = tmp_path / "it's a backup"
    if ledger.file:
        config = write_config(tmp_path / "controller.toml", ledger={"url": ledger_url})
        assert airlease("backup", backup, "--config", config).exit_code == 0
        assert "replaces nothing" in airlease("backup", backup, "--config", config).output
        restored_url = f"sqlite:///{backup}"
    else:
        postgres = request.getfixturevalue("postgres")
        restored_url = postgres.new_database()
        subprocess.run(
            [postgres.bin / "pg_dump", "--format=custom", f"--file={backup}", ledger_url], check=True
        )
        subprocess.run([postgres.bin / "pg_restore", f"--dbname={restored_url}", backup], check=True)
    with connect(restored_url) as restored:
        restored.migrate("USD")
        assert list(statement(restored, "lease", None, None)) == list(statement(ledger, "lease", None, None))
        assert len(pay(restored, lease(2), term=lead(restored))) == 1
        assert imbalances(restored) == []
