"""Sign-ins on a real store. The lab has the real kernel; here a stand-in notes its routes, or fails."""

import asyncio
import time
from contextlib import asynccontextmanager, closing

import pytest

from controller.gateway.access import AccessControl
from controller.gateway.keys import Keys
from controller.gateway.settings import load_gateway_settings
from controller.gateway.signin import Proof, UnavailableError
from controller.gateway.store import Store
from controller.messaging.tunnels import Peer
from tests.gateway.examples import REALM, SETTINGS, Kernel, key
from tests.support.examples import mac

SIM = Proof("carrier.example.net", "cui-1", "1001@carrier.example.net", "6375692d31", ("01", "02"))


@asynccontextmanager
async def running(folder, text=SETTINGS):
    (folder / "gateway.toml").write_text(text)
    settings, kernel, news = load_gateway_settings(folder / "gateway.toml"), Kernel(), []
    with closing(Store(settings.state_folder)) as store:
        access = AccessControl(settings, store, Keys(store), kernel, news.extend)
        kernel.build(access.routes())
        task = asyncio.create_task(access.run())
        for n in (1, 2):
            access.register.enter(Peer(f"ap{n}", key(n)), time.time())
        await access.applied()
        yield access, kernel, store, news
        task.cancel()


def scenario(test):
    def run(tmp_path):
        asyncio.run(test(tmp_path))

    return run


@scenario
async def test_a_restart_keeps_every_route_and_what_the_carriers_accounting_needs(folder):
    async with running(folder) as (access, before, _, _):
        await access.sign_in("ap1", SIM, mac(1))
        admission = await access.sign_in("ap2", SIM, mac(1))
    async with running(folder) as (access, after, _, _):
        assert after.routes == before.routes and (len(after.guests(1)), len(after.guests(2))) == (0, 1)
        assert access.account("ap2", admission.token, admission.ticket, False) == SIM
        assert access.account("ap1", admission.token, admission.ticket, True) is None
        await access.sign_in("ap1", Proof(SIM.realm, "cui-2"), mac(2))
        assert after.guests(1) != after.guests(2)


@scenario
async def test_a_new_network_starts_afresh(folder):
    async with running(folder) as (access, _, _, _):
        await access.sign_in("ap1", SIM, mac(1))
    moved = SETTINGS.replace("[tunnel]", '[tunnel]\nnetwork = "10.200.0.0/16"')
    async with running(folder, moved) as (access, kernel, store, _):
        assert kernel.guests(1) == []
        await access.sign_in("ap1", SIM, mac(1))
        assert {address >> 16 for own in kernel.routes.values() for address in own} == {0x0AC8}
        assert [session.ended for session in store.sessions_since(0)] == [True, False]


@scenario
async def test_a_late_stop_does_not_end_a_later_sign_in(folder):
    async with running(folder) as (access, kernel, _, news):
        old, new = [await access.sign_in("ap1", SIM, mac(1)) for _ in range(2)]
        access.account("ap1", old.token, old.ticket, True)
        await access.applied()
        assert (
            access.address_of("ap1", mac(1)) == kernel.guests(1)[0]
            and access.address_of("ap2", mac(1)) is None
        )
        access.account("ap1", new.token, new.ticket, True)
        await access.applied()
        assert (kernel.guests(1), news[-1].state) == ([], "out")


@scenario
async def test_a_revoked_subscriber_loses_its_route_and_cannot_sign_in(folder):
    async with running(folder) as (access, kernel, store, news):
        proof = Proof(REALM, store.add_subscriber("ada", 0, lambda _: None).user_name)
        await access.sign_in("ap1", proof, mac(1))
        await access.tidy()
        assert len(kernel.guests(1)) == 1
        store.revoke_subscriber("ada", time.time())
        await access.tidy()
        assert (kernel.guests(1), news[-1].state) == ([], "revoked")
        assert await access.sign_in("ap1", proof, mac(1)) is None


@scenario
async def test_a_fault_admits_nobody_rejects_nobody_and_mends_by_itself(folder):
    async with running(folder) as (access, kernel, store, _):
        await access.sign_in("ap1", SIM, mac(1))
        kernel.broken, kernel.routes = True, {}
        with pytest.raises(UnavailableError):
            await access.sign_in("ap2", Proof(SIM.realm, "cui-2"), mac(2))
        kernel.broken = False
        await access.tidy()
        assert (access.fault, len(kernel.guests(1)), kernel.guests(2)) == (None, 1, [])
        assert [session.ended for session in store.sessions_since(0)] == [False, True]


@scenario
async def test_a_burst_is_one_batch_and_the_record_stays_within_its_bounds(folder):
    async with running(folder) as (access, kernel, store, _):
        runs = kernel.runs
        for ap in ("ap1", "ap2"):
            await asyncio.gather(*(access.sign_in(ap, Proof(SIM.realm, str(n)), mac(n)) for n in range(50)))
        assert kernel.runs == runs + 2
        store.prune(0, 10, time.time())
        assert [session.ap for session in store.sessions_since(0)] == ["ap2"] * 50  # Those are still open.
        store.prune(time.time() + 86_400, 1000, time.time())
        assert store.sessions_since(0) == []
