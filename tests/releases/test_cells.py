"""The last release before cells: its ledger takes them on, and its agents work under them."""

import json

import pytest

from controller.cells.register import ApSite
from controller.files.loads import Load
from controller.ledger.billing.statements import imbalances
from controller.ledger.storage import sectors
from controller.ledger.storage.loads import record_loads
from controller.ledger.storage.offload import read_returns
from controller.settings import parse_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from tests.releases.test_mixed import RELEASED_FLEET
from tests.releases.test_stored import RUN_A_MARKET
from tests.support.processes import airlease, write_config
from tests.support.servers import connect
from tests.support.system import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("release", ["ae5783d"], indirect=True)]


@pytest.mark.ledger
def test_its_ledger_is_migrated_whole_and_carries_on_under_cells(release, ledger_url, tmp_path):
    sections = {"ledger": {"url": ledger_url}, "enrolment": {"required": False}}
    config = write_config(tmp_path / "controller.toml", **sections)
    aps = json.loads(release.run(RUN_A_MARKET, config))
    asked = ("statement", "--by", "lease", "--format", "json", "--config", config)
    before = release.airlease(*asked)
    assert airlease(*asked).output == before
    assert all("is confirmed" in airlease("replay", n, "--config", config).output for n in range(1, 9))

    settings = parse_settings({"zones": ["north"], "cells": {}, **sections}, tmp_path)
    with connect(ledger_url) as ledger:
        sectors.place_aps(ledger, dict.fromkeys(aps, ApSite("a")))
        record_loads(ledger, "north", [Load("a", 0.95)], settings.cells, 1)
        market = OfflineMarket(City(scattered_sites(15, 2), 30, 2, sector="a"), settings, ledger)
        assert sum(market.run_epoch().summary.winners for _ in range(6))
        assert next(
            own for own in read_returns(ledger, "north", settings.cells) if own.sector == "a"
        ).paid_micros
        assert imbalances(ledger) == []


def test_its_agents_idle_and_are_leased_by_the_load(release, mosquitto, controllers):
    controller = controllers(mosquitto.port, market={"gain_per_hour": 0}, cells={"hold_seconds": 0}).start()
    fleet = release.start(RELEASED_FLEET, mosquitto.port)

    def set_load(load):
        loads = [{"sector": row["sector"], "load": load} for row in controller.get("/sectors")]
        controller.http.post("/v1/zones/north/loads", json={"loads": loads}).raise_for_status()

    try:
        wait_for(
            lambda: controller.get()["aps"] == {"sector-idle": 12} and controller.get("/sectors"), "the APs"
        )
        assert controller.metric("committed_money_total") == 0
        set_load(0.95)
        wait_for(lambda: controller.metric("leases_settled_total", reason="delivered") > 5, "pay")
        set_load(0.2)
        wait_for(lambda: controller.metric("aps_left_out", reason="sector-idle") == 12, "the market to close")
    finally:
        fleet.kill()
        fleet.wait()
    assert controller.metric("messages_refused_total") == 0
