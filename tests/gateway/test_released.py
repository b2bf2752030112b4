"""The settings and the store of the first release that had a gateway."""

import json
import subprocess
import time
from contextlib import closing

import pytest

from controller.gateway.accounting import RadiusSession
from controller.gateway.keys import Keys
from controller.gateway.nat import NatPeriod, NatPlan
from controller.gateway.realms import Realms
from controller.gateway.settings import load_gateway_settings
from controller.gateway.store import Store
from tests.support.release import Release
from tests.support.system import ROOT

RELEASE = "ae5783d"
READ = """
import dataclasses, json, sys
from pathlib import Path
from controller.gateway.keys import Keys
from controller.gateway.register import Link, Session
from controller.gateway.settings import load_gateway_settings
from controller.gateway.signin import Proof
from controller.gateway.store import Store, session_row
store = Store(Path(sys.argv[1]))
keys, proof = Keys(store), Proof("a.example", "cui", "name", "637569", ("01", "02"))
if not store.subscribers():
    store.add_subscriber("Ada", 1, lambda _: None)
    session = Session(1, keys.customer("a.example", "cui"), proof, "ap1", "mac", 9, "ticket", 1.0, 2.0)
    store.save({"ap1": Link("ap1", "key", 4)}, [session_row(session)])
settings = json.loads(load_gateway_settings(Path(sys.argv[2])).model_dump_json())
rows = [session_row(session) for session in store.sessions_since(0)]
links = list(map(dataclasses.astuple, store.links()))
print(json.dumps([settings, keys.public_key, store.subscribers(), links, rows]))
"""


@pytest.mark.slow
def test_they_open_whole_and_the_release_can_still_read_them(tmp_path):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the repository's history back to {RELEASE}")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    config, state = tmp_path / "deploy/gateway.toml", tmp_path / "state"
    config.write_text(
        "\n".join(
            line.removeprefix("#") if line[1:2] != " " else line for line in config.read_text().splitlines()
        )
    )
    released = json.loads(Release(tmp_path).run(READ, state, config))
    present = json.loads(Release(ROOT).run(READ, state, config))
    for carrier in present[0]["carriers"]:
        assert (carrier.pop("default_route"), carrier.pop("operator_name")) == (False, None)
    added = [
        present[0]["guests"].pop(name) for name in ("public_addresses", "ports_per_guest", "share_ports")
    ]
    assert added == [[], 128, True]
    assert len(released[0]["carriers"]) == 2 and present[1:] == released[1:]
    for section in ("zones", "tunnel", "guests", "passpoint", "carriers"):
        assert present[0][section] == released[0][section]

    with closing(Store(state)) as store:
        [old], issuer = store.sessions_since(0), Realms(load_gateway_settings(config)).issuer
        assert Keys(store).customer(issuer(old.proof.realm), old.proof.subscriber) == old.customer
        assert store.radius_sessions() == store.nat_periods() == [] and store.record_start() == 1
        store.note_nat(NatPeriod(3, NatPlan()))
        session = RadiusSession("ap1", "1", "mac", "", "token", "ticket", old.proof, 1, 2, time.time())
        store.save_radius_sessions({session.key: session})
        assert store.radius_sessions() == [session]
    assert json.loads(Release(tmp_path).run(READ, state, config)) == released
