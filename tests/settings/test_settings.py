import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.files import InputError
from controller.settings import load_settings, parse_settings
from controller.settings.load import SECTIONS
from tests.support.processes import airlease
from tests.support.system import ROOT

REFERENCE = (ROOT / "deploy" / "controller.toml").read_text()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    def run(text, encoding="utf-8"):
        run.path.write_bytes(text.encode(encoding))
        return load_settings(run.path)

    run.path = tmp_path_factory.mktemp("settings") / "controller.toml"
    return run


def test_the_reference_lists_every_setting_with_its_true_default(load):
    for name, section in SECTIONS.items():
        text = REFERENCE.partition(f"\n[{name}]")[2].partition("\n[")[0]
        assert set(re.findall(r"^#(\w+) =", text, re.MULTILINE)) == set(section.model_fields)
    examples = r"\w+_file|username|password|\w+_token|grace_seconds|r\w+_per_hour|daily_cap|\w+_host"
    examples += r"|name|realm|passphrase|radius_\w+"
    examples += r"|busy_load|late_seconds|prometheus_url|prometheus_query"
    defaults = re.sub(rf"^#(?!({examples}) =)(?=\w)", "", REFERENCE, flags=re.MULTILINE)
    assert load(defaults) == parse_settings({"cells": {}}, load.path.parent)


def test_cells_are_off_until_the_file_has_them_and_then_give_all_the_value(load):
    assert (load("").cells, load("").market.gain_per_hour) == (None, 0.25)
    assert load("[cells]").market.gain_per_hour == 0
    assert load("[market]\ngain_per_hour = 0.1\n[cells]").market.gain_per_hour == 0.1
    assert [
        load(f"[cells]\ncost_per_gb = {steps}").cells.busy for steps in ([[0, 1]], [[0, 0], [0.6, 1]])
    ] == [0, 0.6]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, encoding):
    clean = load('[market]\ngain_per_hour = 0.5\nshadow = true\ncurrency = "EUR"\nmechanism = "optimal"\n')
    typed = "# Süd\r\n\r\n[Market]\r\nGAIN_PER_HOUR = 0,5  # €\r\n"
    typed += 'Shadow = True\r\ncurrency = "eur"\r\nmechanism = "Optimal"\r\n'
    assert load(typed, encoding) == clean


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            "[market]\nepoch_secs = 5",
            r"market.epoch_secs: no such setting \(did you mean market.epoch_seconds\?\)",
        ),
        ("daily_cap = 5", r"did you mean market.daily_cap\?"),
        ("[brocker]", r"did you mean broker\?"),
        ("[market]\nepoch_seconds = 0", "market.epoch_seconds: Input should be greater"),
        ("[market]\nepoch_seconds = nan", "market.epoch_seconds: Input should be a finite"),
        ("[market]\nepoch_seconds = true", "market.epoch_seconds: must be a number"),
        ("[market]\ndaily_cap = 1,000", "line 2: daily_cap = 1,000 is ambiguous"),
        ("[market]\nmechanism = 'dutch'", "market.mechanism: must be one of clock"),
        ("[market]\nshadow = true\nSHADOW = false", "shadow: is given twice"),
        ("[market]\ngain_per_hour = 0", r"market.gain_per_hour: must be greater than 0, unless \[cells\]"),
        ("[cells]\nhold_secs = 5", r"did you mean cells.hold_seconds\?"),
        ("[cells]\ncost_per_gb = [0.7, 1.0]", "cells.cost_per_gb: must be pairs"),
        ("[cells]\ncost_per_gb = [[0, 0], [70, 1]]", "cells.cost_per_gb: each load must be a share"),
        ("[cells]\ncost_per_gb = [[0, 2], [0.7, 1]]", "the costs must not fall"),
        ("[cells]\nprometheus_url = 'me:hunter2@host'", "cells.prometheus_url: must be a URL"),
        ("[cells]\nprometheus_query = 'up'", "prometheus_url and prometheus_query go together"),
        ("[market\n", r"not valid TOML.*line 1"),
        ("market = 5", r"market: must be a section"),
        ("zones = ['a/b']", "zones: String should match"),
        ("zones = 'a'", "zones: must be a list"),
        ("[broker]\nhost = 'mqtt://x:1883'", "broker.host: must be a host name"),
        ("[broker]\nhost = 'broker.example.net'", "set ca_file, or allow_plaintext"),
        ("[http]\nhost = '0.0.0.0'", "needs read_token and write_token"),
        ("[http]\nread_token = 'hunter2'", "http.read_token: .* at least 16"),
        (f"[http]\nread_token = '{'hunter2' * 3}'\nwrite_token = '{'hunter2' * 3}'", "must differ"),
        ("[ledger]\nurl = 'mysql://me:hunter2@db/x'", "ledger.url: must be sqlite"),
    ],
)
def test_a_bad_setting_is_named_with_its_reason_and_no_secret(load, text, error):
    with pytest.raises(InputError, match=error) as raised:
        load(text)
    assert "hunter2" not in str(raised.value)
    assert airlease("run", "--config", load.path).exit_code == 1


@pytest.mark.security
def test_secrets_come_from_the_environment_and_are_never_shown(load, monkeypatch, tmp_path):
    (tmp_path / "token").write_text("hunter2-for-reading\n")
    monkeypatch.setenv("AIRLEASE_READ_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("AIRLEASE_WRITE_TOKEN", "hunter2-for-writing")
    monkeypatch.setenv("AIRLEASE_LEDGER_URL", "postgresql://me:hunter2@127.0.0.1/x")
    settings = load("")
    assert settings.http.read_token.get_secret_value() == "hunter2-for-reading"
    shown = airlease("check-config", "--json", "--config", load.path)
    assert shown.exit_code == 0
    assert "hunter2" not in shown.output + repr(settings)


@pytest.mark.security
def test_everything_listens_on_loopback_by_default(load):
    settings = load("")
    assert settings.http.host == settings.enrolment.host == settings.broker.host == "127.0.0.1"
    assert settings.enrolment.required


def test_a_greedy_mechanism_gets_a_warning(load):
    load("[market]\nmechanism = 'greedy-customers'")
    assert "can be gamed" in airlease("check-config", "--config", load.path).output


@pytest.mark.security
@given(
    st.sampled_from([(name, key) for name, section in SECTIONS.items() for key in section.model_fields]),
    st.text(max_size=12)
    | st.sampled_from(
        ["1", "-1", "inf", "[]", "{a=1}", "''", "'~x'", "true", "1979-05-27", '"\\u0000"', "9" * 5000]
    ),
)
def test_any_value_is_taken_or_refused_by_name(load, setting, value):
    try:
        load(f"[{setting[0]}]\n{setting[1]} = {value}\n")
    except InputError as error:
        assert re.search(f"{setting[0]}|TOML|text|ambiguous", str(error))
