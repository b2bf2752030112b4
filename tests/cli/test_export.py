"""`airlease export`, of ledgers that `simulate` and `demo` kept."""

import json
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from controller.cli import _table_files, export
from controller.ledger.analysis import export as rows
from controller.ledger.analysis.history import read_market
from controller.ledger.storage.database import Ledger, sqlite_url
from tests.support.processes import airlease, write_config


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    (folder / "loads.csv").write_text(
        "time,sector,load\n" + "".join(f"2025-03-01 {hour}:00,=north,0.95\n" for hour in (18, 19, 20))
    )
    town = ("--aps", 10, "--hours", 0.1, "--loads", folder / "loads.csv")
    result = airlease("simulate", *town, "--ledger", folder / "a ?%41.db")
    assert result.exit_code == 0, result.output
    return folder / "a ?%41.db"


@pytest.fixture
def ledger(kept, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_PAGE_EPOCHS", 7)
    monkeypatch.setattr(_table_files, "BATCH_ROWS", 13)
    write_config(tmp_path / "controller.toml")
    return shutil.copy(kept, tmp_path / "ledger.db")


def exported(folder, *options, form="parquet"):
    result = airlease("export", folder, "--format", form, *options)
    assert result.exit_code == 0, result.output
    read = pd.read_parquet if form == "parquet" else pd.read_csv
    return {name: read(folder / f"{name}.{form}") for name in rows.COLUMNS}, result.output


def change(ledger, script):
    with closing(sqlite3.connect(ledger)) as db:
        db.executescript(script)


def test_the_tables_agree_with_the_statement_and_each_other(ledger, tmp_path):
    with closing(sqlite3.connect(ledger)) as db:
        [(ap,)] = db.execute("select ap from accounts limit 1")
    change(ledger, f"insert into transfers values ('{ap}', 0, 'buyer')")
    tables, said = exported(tmp_path / "out", "--config", tmp_path)
    epochs, bids, leases, assignments, sectors = tables.values()
    statement = json.loads(airlease("statement", "--format=json", "--config", tmp_path).stdout)
    total = statement["total"]
    assert leases.paid_micros.sum() == total["paid_micros"] == sectors.paid_micros.sum() > 0
    assert leases[leases.welcome].paid_micros.sum() == total["welcome_paid_micros"] > 0
    assert leases[leases.paid_micros.isna()].amount_micros.sum() == total["unsettled_micros"] > 0
    assert sorted(leases.groupby("owner").paid_micros.sum()) == sorted(
        line["paid_micros"] for line in statement["lines"]
    )
    assert set(leases[leases.ap == ap].owner) == {"buyer"}
    assert (len(assignments), bids.won.sum()) == (epochs.offloaded.sum(), epochs.winners.sum())
    won = bids[bids.won].merge(leases[~leases.welcome], on=["zone", "epoch", "time", "ap"])
    assert len(won) == total["leases"]
    assert (won.price_per_hour * 1e6 * 30 / 3600 - won.bid_micros).abs().max() <= 1
    assert list(epochs.epoch) == list(range(1, 26)) and epochs.time[9] == pd.Timestamp("2025-03-01 18:00Z")
    assert set(sectors.sector) == {"=north"} and assignments.rate_mbps.min() > 0
    assert "Warning" not in said and "not yet settled" in said


def test_csv_holds_the_same_and_a_key_keeps_the_pseudonyms(ledger, tmp_path):
    options = ("--ledger", ledger, "--key-file", tmp_path / "key")
    first, second = (exported(tmp_path / form, *options, form=form)[0] for form in ("parquet", "csv"))
    assert set(second["sectors"].sector) == {"'=north"}
    for name, table in first.items():
        assert (pd.to_datetime(second[name].time) == table.time).all()
        same = [
            column for column in table if column not in ("time", "sector") and table[column].notna().any()
        ]
        pd.testing.assert_frame_equal(table[same], second[name][same], check_dtype=False)

    pseudonyms = set(first["assignments"].customer)
    assert not pseudonyms & set(exported(tmp_path / "other", "--ledger", ledger)[0]["assignments"].customer)
    with Ledger(sqlite_url(ledger)) as opened:
        markets = [read_market(opened, "default", epoch) for epoch in range(1, 26)]
    ids = {seat.customer for market in markets if market for seat in market.outcome.assignments}
    written = "".join(file.read_text() for file in (tmp_path / "csv").iterdir())
    assert len(ids) == len(pseudonyms) > 5 and not any(name in written for name in ids)


def test_it_says_which_markets_are_missing(ledger, tmp_path):
    change(
        ledger, "delete from markets where epoch <= 12; update markets set archive = x'01' where epoch = 13"
    )
    tables, said = exported(tmp_path / "out", "--ledger", ledger)
    assert "to 12, whose markets have expired" in said and "from 13 to 13, whose markets are damaged" in said
    assert tables["bids"].epoch.min() == 14 > tables["leases"].epoch.min()
    empty, _ = exported(tmp_path / "none", "--ledger", ledger, "--month", "2025-04")
    assert [(len(table), list(table)) for table in empty.values()] == [
        (0, [*c]) for c in rows.COLUMNS.values()
    ]


def test_nothing_is_replaced_and_each_refusal_names_its_cause(ledger, tmp_path, monkeypatch):
    before = ledger.read_bytes()
    for command in ("simulate", "demo"):
        assert "exists already" in airlease(command, "--aps", 3, "--ledger", ledger).stderr
    assert ledger.read_bytes() == before
    (tmp_path / "bids.csv").write_text("mine")
    (tmp_path / "blank").touch()
    for options, error in {
        (tmp_path, "--format=csv", "--ledger", ledger): "replaces nothing",
        (tmp_path / "new", "--ledger", tmp_path / "controller.toml"): "not a database",
        (tmp_path / "new", "--ledger", tmp_path / "blank"): "holds no ledger",
        (tmp_path / "new", "--ledger", ledger, "--key-file", tmp_path / "bids.csv"): "at least 16 bytes",
        (tmp_path / "bids.csv/new", "--ledger", ledger): "cannot write",
    }.items():
        assert error in airlease("export", *options).stderr
    monkeypatch.setattr(export, "find_spec", lambda _: None)
    assert "--format csv" in airlease("export", tmp_path / "new", "--ledger", ledger).stderr
    assert not (tmp_path / "new").exists()
