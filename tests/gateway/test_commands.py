"""`airlease subscriber`, the settings, and what stops `airlease gateway` from starting."""

import json
import re
import sqlite3
import subprocess
import tomllib
from contextlib import closing

import pytest

from controller.files import InputError
from controller.gateway.addresses import PORT_BLOCKS, ports_of
from controller.gateway.settings import load_gateway_settings
from controller.gateway.store import Store, session_row
from tests.gateway.examples import SETTINGS, register, sign_in
from tests.support.processes import airlease
from tests.support.system import BIN, ROOT, program

HUB = '[[carriers]]\nhost = "hub"\nsecret = "s"\ndefault_route = true\n'


@pytest.fixture
def config(tmp_path):
    (tmp_path / "gateway.toml").write_text(SETTINGS)
    return tmp_path / "gateway.toml"


def subscriber(config, *words):
    return airlease("subscriber", *words, "--config", config)


def listed(config):
    return json.loads(subscriber(config, "list", "--json").stdout)


def test_a_subscriber_is_added_listed_and_revoked(config, tmp_path):
    name = "Zoë'; drop table subscribers; [red]"
    assert subscriber(config, "add", name, "--out", tmp_path / "zoe").exit_code == 0
    files = [*(tmp_path / "zoe").iterdir(), tmp_path / "state/gateway.db"]
    assert len(files) == 4 and {file.stat().st_mode & 0o777 for file in files} == {0o600}
    assert name in subscriber(config, "list").stdout
    assert "already a subscriber" in subscriber(config, "add", name, "--out", tmp_path / "again").output
    assert subscriber(config, "revoke", name.replace("ë", "e\u0308")).exit_code == 0
    assert "no current subscriber" in subscriber(config, "revoke", name).output
    assert subscriber(config, "add", name, "--out", tmp_path / "again").exit_code == 0
    old, new = listed(config)
    assert old["revoked"] and not new["revoked"] and old["customer"] != new["customer"]


def test_no_profile_is_overwritten_and_no_subscriber_kept_without_one(config, tmp_path):
    subscriber(config, "add", "one", "--out", tmp_path / "out")
    before = (tmp_path / "out/android.config").read_bytes()
    assert "choose a new folder" in subscriber(config, "add", "two", "--out", tmp_path / "out").output
    assert "cannot write" in subscriber(config, "add", "two", "--out", config).output
    assert "NAME" in subscriber(config, "add", "two\nlines", "--out", tmp_path / "new").output
    assert (tmp_path / "out/android.config").read_bytes() == before
    assert [row["name"] for row in listed(config)] == ["one"]


def test_a_record_without_a_nat_plan_is_traced_by_the_released_blocks_of_ports(config, tmp_path):
    book = register()
    sessions = [sign_in(book, 1, "ap1", 3600), sign_in(book, 2, "ap1", 3600), sign_in(book, 1, "ap2", 4000)]
    with closing(Store(tmp_path / "state")) as store:
        store.save({}, map(session_row, sessions))

    def traced(at, *how):
        rows = json.loads(subscriber(config, "trace", "--json", "--at", at, *how).stdout)
        return [(row["subscriber"], row["ap"]) for row in rows]

    port = ports_of(sessions[0].address % PORT_BLOCKS)[-1]
    assert traced("1970-01-01T01:02", "--port", port) == [("user1", "ap1")]
    assert traced("1970-01-01 02:10+01:00", "--port", port) == [("user1", "ap2")]
    assert traced("1970-01-01T01:02Z", "--address", "100.120.1.1") == [("user2", "ap1")]
    assert traced("1970-01-01T05:30Z", "--port", port) == []
    assert "--at: must be a time" in subscriber(config, "trace", "--at", "1/2/2026", "--port", 1).output


def test_a_store_that_is_damaged_or_newer_is_left_as_it_is(config, tmp_path):
    listed(config)
    with closing(sqlite3.connect(tmp_path / "state/gateway.db")) as db:
        db.execute("pragma user_version = 2")
    assert "from a newer gateway" in subscriber(config, "list").output
    (tmp_path / "state/gateway.db").write_text("not a database, " * 20)
    assert "gateway.db: file is not a database" in subscriber(config, "list").output


def test_the_example_names_every_setting_with_its_default(tmp_path):
    text = (ROOT / "deploy/gateway.toml").read_text()
    (tmp_path / "plain.toml").write_text(text)
    (tmp_path / "full.toml").write_text(full := re.sub(r"(?m)^#(?=\S)", "", text))
    plain, spelt = (
        load_gateway_settings(tmp_path / f"{name}.toml").model_dump() for name in ("plain", "full")
    )
    named = tomllib.loads(full)
    assert {name for carrier in named["carriers"] for name in carrier} == set(spelt["carriers"][0])
    assert all(set(named[part]) == set(spelt[part]) for part in ("tunnel", "guests", "passpoint", "metrics"))
    spelt["guests"]["private_networks"] = spelt["guests"]["public_addresses"] = spelt["carriers"] = ()
    assert spelt == plain


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('public_host = "gateway.example.net"', "", "tunnel.public_host: must be set"),
        ("[tunnel]", '[tunnel]\nnetwork = "8.8.0.0/16"', "tunnel.network: must lie in"),
        ("[tunnel]", '[tunnel]\nnetwork = "10.0.0.0/24"', "tunnel.network: must be from a /10"),
        ("[tunnel]", '[tunnel]\ninterface = "wg; reboot"', "tunnel.interface"),
        ('["192.0.2.53"]', "[53]", "guests.dns: must be an IPv4 address"),
        ("[guests]", '[guests]\npublic_addresses = ["192.0.2.1", "192.0.2.1"]', "names 192.0.2.1 twice"),
        ("dns", "dsn", "did you mean guests.dns"),
        ("wifi.example.net", "@wifi", "passpoint.realm: must be a domain name"),
        ("[passpoint]", '[carriers]\nhost = "a"\n[passpoint]', "write [[carriers]]"),
        ("[passpoint]", '[[carriers]]\nrealms = ["a.net"]\nhost = "a"\n[passpoint]', "UDP needs a secret"),
        (
            "[passpoint]",
            '[[carriers]]\nhost = "a"\nsecret = "s"\n[passpoint]',
            "needs realms, or default_route",
        ),
        ("[passpoint]", f"{HUB}{HUB}[passpoint]", "only one carrier may have it"),
        ("[passpoint]", f'{HUB}operator_name = "EXAMPLE:US"\n[passpoint]', "must be a namespace digit"),
    ],
)
def test_a_bad_setting_is_named(config, old, new, complaint):
    config.write_text(SETTINGS.replace(old, new))
    with pytest.raises(InputError, match=re.escape(complaint)):
        load_gateway_settings(config)


@pytest.mark.parametrize(
    ("preparation", "complaint"),
    [
        ("sysctl -qw net.ipv4.ip_forward=0", "IPv4 forwarding is off; run `sysctl net.ipv4.ip_forward=1`"),
        (
            "ip link add wg-airlease type bridge",
            "tunnel.interface: wg-airlease exists and is not the gateway's",
        ),
        (
            "ip route add 100.121.0.0/24 dev lo",
            "tunnel.network: overlaps this host's route to 100.121.0.0/24",
        ),
        ("run='setpriv --bounding-set=-net_admin'", "or with CAP_NET_ADMIN"),
    ],
)
def test_a_host_that_will_not_do_stops_start_up_and_is_left_as_it_was(config, preparation, complaint):
    for name, package in (("freeradius", "freeradius"), ("nft", "nftables"), ("ip", "iproute2")):
        program(name, package)
    apart = [program("unshare", "util-linux"), "--net", "--map-root-user"]
    if subprocess.run([*apart, "true"]).returncode:
        pytest.skip("needs a network namespace")
    state = "ip link; nft list ruleset"
    script = f"""PATH=$PATH:/usr/sbin; ip link set lo up; sysctl -qw net.ipv4.ip_forward=1; {preparation}
        before=$({state}); $run "$0" gateway --config "$1"; echo $?; [ "$before" = "$({state})" ]"""
    done = subprocess.run(
        [*apart, "sh", "-c", script, BIN / "airlease", config], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, "1\n") and complaint in done.stderr, done.stderr
