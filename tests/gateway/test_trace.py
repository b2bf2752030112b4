"""Legal requests, answered from a record that the gateway's own access control wrote."""

import asyncio
import json
import time
from datetime import UTC, datetime

import pytest
from structlog.testing import capture_logs

from controller.gateway.addresses import text
from controller.gateway.nat import NatPlan, plan_of
from controller.gateway.settings import load_gateway_settings
from controller.gateway.signin import Proof, UnavailableError
from tests.gateway.examples import REALM, SETTINGS
from tests.gateway.test_access import SIM, running, scenario
from tests.support.examples import mac
from tests.support.processes import airlease

TWO = 'public_addresses = ["203.0.113.8", "203.0.113.9"]\n'


def settings(lines):
    return SETTINGS.replace("[guests]\n", f"[guests]\n{lines}\n").replace(
        "gateway.example.net", "203.0.113.1"
    )


def subscriber(folder, *words):
    return airlease("subscriber", *words, "--config", folder / "gateway.toml")


def trace(folder, *how, at=None):
    when = datetime.fromtimestamp(at or time.time(), UTC).isoformat()
    return subscriber(folder, "trace", "--json", "--at", when, *how)


def named(result):
    return [row["subscriber"] for row in json.loads(result.stdout)]


def cannot_know(result):
    assert result.exit_code == 1 and "cannot know" in result.stderr
    return result.stderr


async def crowd(access, numbers):
    """Returns every open session, by subscriber."""
    proofs = {n: Proof(SIM.realm, f"cui-{n}") for n in numbers}
    await asyncio.gather(*(access.sign_in(f"ap{n % 2 + 1}", proof, mac(n)) for n, proof in proofs.items()))
    return {session.proof.subscriber: session for session in access.register.open.values()}


def block(folder, session):
    return plan_of(load_gateway_settings(folder / "gateway.toml").guests).block_of(session.address)


@pytest.mark.parametrize("plan", [NatPlan(), NatPlan((), 128), NatPlan((1, 2, 3), 500)])
def test_every_port_leads_back_to_the_one_block_that_has_it(plan):
    blocks = [plan.block_of(number) for number in range(plan.blocks)]
    assert all(
        plan.number_of(public, port) == n for n, (public, ports) in enumerate(blocks) for port in ports
    )
    assert max(ports[-1] for _, ports in blocks) <= 65_535 and plan.number_of(None, 1023) is None


@scenario
async def test_one_of_500_is_named_and_the_log_warns_before_blocks_run_out(folder):
    async with running(folder, settings("share_ports = false")) as (access, *_):
        with capture_logs() as logs:
            sessions = await crowd(access, range(500))
            await access.tidy(), await access.tidy()
            for name, session in list(sessions.items())[::50]:
                assert named(
                    trace(folder, "--address", f"203.0.113.1:{block(folder, session).ports[-1]}")
                ) == [name]
            await crowd(access, range(500, 504))
            with pytest.raises(UnavailableError, match="no block of ports is left"):
                await crowd(access, [504])
            await access.tidy()
        assert [entry["event"] for entry in logs] == ["port_blocks_low", "port_blocks_exhausted"]
        assert access.ports_used() == 1 and await access.sign_in("ap1", Proof(SIM.realm, "cui-1"), mac(999))


@scenario
async def test_guests_who_share_a_block_are_listed_but_none_is_named(folder):
    async with running(folder, settings("ports_per_guest = 16384")) as (access, *_):
        sessions = await crowd(access, range(4))
    result = trace(folder, "--port", block(folder, sessions["cui-3"]).ports[0])
    assert named(result) == ["cui-0", "cui-3"] and "each of these 2" in cannot_know(result)


@scenario
async def test_what_the_record_cannot_say_is_not_nobody(folder):
    async with running(folder, settings(TWO)) as (access, _, store, _):
        first, second = (await crowd(access, range(2))).values()
        assert named(trace(folder, "--address", "203.0.113.9", "--port", 1024)) == ["cui-1"]
        assert named(trace(folder, "--address", text(first.address))) == ["cui-0"]
        nobody = trace(folder, "--address", "203.0.113.9:60000")
        assert (nobody.exit_code, named(nobody)) == (0, [])
        for how, at, cause in [
            (["--address", "203.0.113.8:1024"], time.time() + 30, "in the future"),
            (["--address", "203.0.113.8:1024"], time.time() - 3600, "its record begins at"),
            (["--address", "198.51.100.7:1024"], None, "neither a guest's address nor"),
            (["--address", "203.0.113.8"], None, "needs its --port"),
            (["--address", "100.120.0.16"], None, "not a guest's address"),
            (["--address", "203.0.113.8:443"], None, "no guest is given source port 443"),
            (["--port", 1024], None, "several public addresses"),
        ]:
            assert cause in cannot_know(trace(folder, *how, at=at))
        access.register.sign_out(first, ended := time.time())
        await access.applied()
        later = trace(folder, "--address", "203.0.113.8:1024", "--within", 0)
        assert named(later) == [] and "a guest held it until" in later.stderr
        store.prune(ended + 0.001, 1000, time.time())
        assert "record begins" in cannot_know(trace(folder, "--address", "203.0.113.8:1024", at=second.began))


@scenario
async def test_a_port_is_traced_by_the_settings_of_its_time(folder):
    async with running(folder, settings("ports_per_guest = 1000")) as (access, *_):
        stays, goes = (await crowd(access, range(2))).values()
        then, old = time.time(), {s.proof.subscriber: block(folder, s).ports[-1] for s in (stays, goes)}
        access.register.sign_out(goes, time.time())
        await access.applied()
    async with running(folder, settings("")) as (access, *_):
        new = (await crowd(access, [2]))["cui-2"]
    assert named(trace(folder, "--port", old["cui-1"], "--within", 0, at=then)) == ["cui-1"]
    assert named(trace(folder, "--port", old["cui-1"], "--within", 0)) == []
    assert named(trace(folder, "--port", old["cui-0"], "--within", 0)) == ["cui-0"]  # An old connection's.
    assert "cui-2" in named(trace(folder, "--port", block(folder, new).ports[0], "--within", 0))


@scenario
async def test_a_subscriber_is_exported_and_then_erased_while_online(folder):
    async with running(folder) as (access, kernel, store, _):
        ada = store.add_subscriber("Ada Quill", time.time(), lambda _: None)
        for ap in ("ap1", "ap2"):
            await access.sign_in(ap, Proof(REALM, ada.user_name), mac(1))
        await access.sign_in("ap1", SIM, mac(2))
        exported = subscriber(folder, "export", "Ada Quill", "--json").stdout
        sessions = json.loads(exported)["sessions"]
        assert [(s["ap"], s["mac"], s["ports"]) for s in sessions] == [
            (ap, mac(1), "1024-1151") for ap in ("ap1", "ap2")
        ]
        assert ada.password not in exported and mac(2) not in exported
        assert mac(2) in subscriber(folder, "export", SIM.subscriber).stdout
        assert "did you mean 'Ada Quill'?" in subscriber(folder, "erase", "Ada Quil").output

        assert "Profiles: 1. Sessions: 2." in subscriber(folder, "erase", "Ada Quill").stdout
        await access.tidy()
        assert (
            kernel.guests(2) == []
            and await access.sign_in("ap1", Proof(REALM, ada.user_name), mac(1)) is None
        )
        stored = b"".join(file.read_bytes() for file in (folder / "state").glob("gateway.db*"))
        assert [gone for gone in ("Ada Quill", ada.user_name, mac(1)) if gone.encode() in stored] == []
        assert "since been erased" in cannot_know(trace(folder, "--port", 1024))
        assert named(trace(folder, "--port", 1152)) == [SIM.subscriber]
        subscriber(folder, "erase", SIM.subscriber)
        await access.tidy()
        await access.sign_in("ap1", SIM, mac(2))
    async with running(folder) as (access, kernel, *_):
        assert (len(kernel.guests(1)), kernel.guests(2)) == (1, [])
        assert len(json.loads(subscriber(folder, "export", SIM.subscriber, "--json").stdout)["sessions"]) == 1
        access.register.expire(time.time() + 3601)  # An erased session must not free the address now in use.
        assert access.ports_used() == 1 / 504


def test_a_list_of_subscribers_is_added_whole_and_only_once(tmp_path):
    (tmp_path / "gateway.toml").write_text(SETTINGS)

    def add(*names, out="out"):
        (tmp_path / "list.csv").write_text("\n".join(["Phones", "", "Name;Team", *names]), "utf-16")
        return subscriber(tmp_path, "add", "--csv", tmp_path / "list.csv", "--out", tmp_path / out, "--json")

    assert "row 5: 'ada' is in row 4 too" in add("ada", "ada").output
    added = json.loads(add("ada;1", "../Zoë;2").stdout)["added"]
    assert [row["name"] for row in added] == ["ada", "../Zoë"]
    assert len(profiles := {file.read_bytes() for file in (tmp_path / "out").glob("*/*")}) == 6
    (tmp_path / "out/kim").write_text("in the way")
    assert "cannot write" in add("ada", "bo", "kim").output
    assert {file.read_bytes() for file in (tmp_path / "out").glob("*/*")} == profiles
    assert json.loads(add("ada", "bo").stdout)["passed_over"] == ["ada"]
    assert len(json.loads(subscriber(tmp_path, "list", "--json").stdout)) == 3
