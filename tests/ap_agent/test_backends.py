"""One contract for both back ends, against a real hostapd with no radio. The lab adds the radio."""

import select
import subprocess
import sys
from contextlib import closing, suppress

import psutil
import pytest

from ap_agent.interfaces import Access, DeviceError
from ap_agent.radio.backend import ClientsChanged
from ap_agent.radio.elements import Channel
from ap_agent.radio.link import RadioLink
from ap_agent.radio.session import HostapdSession
from tests.ap_agent.bench import ELSEWHERE, PHONE, TABLET
from tests.ap_agent.router import network_in, put, stand_in_ubus
from tests.ap_agent.stock_openwrt import ReducedSocket, ask
from tests.support.system import ROOT, program, wait_for

ONLY_PHONE = Access(frozenset({PHONE}))


class Hostapd:
    def __init__(self, root, backend):
        self.root, self.backend = root, backend
        self.folder = root / ("full" if backend == "socket" else "reduced")
        self.network = network_in(root)
        settings = (
            f"driver=none\ninterface=wlan0\nctrl_interface={root}/full\nssid=leased\nrrm_neighbor_report=1\n"
        )
        put(root, "hostapd.conf", settings)
        self.start()

    def start(self):
        command = [program("hostapd", "hostapd"), self.root / "hostapd.conf"]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        wait_for((self.root / "full/wlan0").exists, "hostapd")
        self.reduced = ReducedSocket(self.root / "reduced/wlan0", self.root / "full/wlan0")

    def stop(self):
        self.reduced.close()
        self.process.terminate()
        self.process.wait()

    def ask(self, command):
        return ask(self.root / "full/wlan0", command)

    def session(self):
        return closing(HostapdSession("wlan0", self.folder, self.network))


@pytest.fixture(params=["socket", "ubus"])
def hostapd(request, tmp_path_factory, monkeypatch):
    root = tmp_path_factory.mktemp("ap")  # A socket's path must be short.
    stand_in_ubus(monkeypatch, root)
    hostapd = Hostapd(root, request.param)
    yield hostapd
    hostapd.stop()


@pytest.fixture
def link(hostapd):
    link = RadioLink("wlan0", hostapd.folder, hostapd.network)
    link.set_access(Access())
    yield link
    with suppress(DeviceError):
        link.shut()


def test_the_back_end_and_802_11v_are_detected(hostapd):
    with hostapd.session() as session:
        assert session.backend.name == hostapd.backend
        assert session.backend.speaks_11v == session.backend.knows_identities == (hostapd.backend == "socket")
        assert (session.status.enabled, session.status.ssid) == (True, b"leased")


def test_a_link_can_ask_to_move_unless_its_hostapd_is_known_to_lack_802_11v(hostapd, link):
    assert link.can_ask_to_move == (hostapd.backend == "socket")
    link.shut()
    assert link.can_ask_to_move


def test_changing_the_list_drops_only_those_taken_off_it(hostapd, link):
    link.set_access(Access(frozenset({PHONE, TABLET})))
    for mac in (PHONE, TABLET):
        hostapd.ask(f"NEW_STA {mac}")
    link.set_access(ONLY_PHONE)
    assert link.associated() == {PHONE: None}
    assert hostapd.ask("ACCEPT_ACL SHOW").split()[::2] == [PHONE]
    assert "[AUTHORIZED]" in hostapd.ask(f"STA {PHONE}") and "[AUTHORIZED]" not in hostapd.ask(
        f"STA {TABLET}"
    )


def test_a_station_that_slipped_in_is_dropped(hostapd, link):
    hostapd.ask(f"NEW_STA {TABLET}")
    link.audit()
    assert link.associated() == {}
    assert "[AUTHORIZED]" not in hostapd.ask(f"STA {TABLET}")


def test_an_open_bss_keeps_all_but_the_barred(hostapd, link):
    link.set_access(Access(anyone=True))
    for mac in (PHONE, TABLET):
        hostapd.ask(f"NEW_STA {mac}")
    link.set_access(Access(anyone=True, barred=frozenset({TABLET})))
    assert list(link.associated()) == [PHONE] and TABLET in hostapd.ask("DENY_ACL SHOW")


def notices_an_arrival(hostapd, link):
    if hostapd.backend == "ubus":
        subscribed = hostapd.root / "full/wlan0.subscribed"
        wait_for(subscribed.exists, "the subscription")
        subscribed.unlink()
    assert link.associated() == {}
    hostapd.ask(f"NEW_STA {PHONE}")
    wait_for(
        lambda: select.select([link.fileno()], [], [], 1)[0] and ClientsChanged() in link.events(),
        "the event",
    )
    return PHONE in link.associated()


def test_an_arrival_is_an_event(hostapd, link):
    link.set_access(ONLY_PHONE)
    assert notices_an_arrival(hostapd, link)


def test_after_a_restart_the_state_is_restored_and_events_flow_again(hostapd, link):
    link.set_access(ONLY_PHONE)
    link.set_neighbours([ELSEWHERE])
    hostapd.stop()
    (hostapd.root / "full/wlan0.subscribed").unlink(missing_ok=True)
    hostapd.start()
    link.audit()
    link.set_access(ONLY_PHONE)
    assert PHONE in hostapd.ask("ACCEPT_ACL SHOW") and ELSEWHERE.bssid in hostapd.ask("SHOW_NEIGHBOR")
    assert notices_an_arrival(hostapd, link)


@pytest.mark.parametrize("hostapd", ["ubus"], indirect=True)
def test_events_flow_again_after_hostapd_makes_its_ubus_object_anew(hostapd, link):
    link.set_access(ONLY_PHONE)
    wait_for((hostapd.root / "full/wlan0.subscribed").exists, "the subscription")
    (hostapd.root / "full/wlan0.subscribed").unlink()
    put(hostapd.root, "full/wlan0.id", "5e6f7a8b")
    link.audit()
    link.set_access(ONLY_PHONE)
    assert notices_an_arrival(hostapd, link)


@pytest.mark.parametrize("hostapd", ["ubus"], indirect=True)
def test_the_subscriber_dies_with_a_killed_agent(hostapd):
    script = "from ap_agent.radio.ubus import UbusBackend; UbusBackend('wlan0'); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, cwd=ROOT) as agent:
        wait_for((hostapd.root / "full/wlan0.subscribed").exists, "the subscription")
        [subscriber] = psutil.Process(agent.pid).children()
        agent.kill()

    def has_ended():
        with suppress(psutil.NoSuchProcess):
            return subscriber.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(has_ended, "the subscriber's end", timeout=10)


def test_probes_can_be_asked_for(link):
    assert link.recent_probes() == []  # This hostapd has no radio to hear any.


def test_neighbour_reports_are_replaced(hostapd, link):
    link.set_neighbours([ELSEWHERE])
    assert "02:00:00:00:01:00 ssid=6c6561736564 nr=02000000010007000000510607" in hostapd.ask("SHOW_NEIGHBOR")
    link.set_neighbours([])
    assert ELSEWHERE.bssid not in hostapd.ask("SHOW_NEIGHBOR")


def test_a_transition_request_goes_out_only_to_a_station_that_is_there(hostapd):
    put(hostapd.root, "with-11v", "")
    hostapd.ask(f"NEW_STA {PHONE}")
    with hostapd.session() as session:
        assert session.backend.speaks_11v
        assert session.backend.request_transition(PHONE, ELSEWHERE)
        assert not session.backend.request_transition(TABLET, ELSEWHERE)


def test_a_station_without_802_11k_or_v_is_left_in_peace(hostapd, link):
    link.set_access(ONLY_PHONE)
    hostapd.ask(f"NEW_STA {PHONE}")
    link.audit()
    assert PHONE in link.associated()
    assert not link.ask_to_move(PHONE, ELSEWHERE)
    link.request_beacons(PHONE, Channel(81, 6))
    assert "[AUTHORIZED]" in hostapd.ask(f"STA {PHONE}")


@pytest.mark.parametrize("without", [Access(shut=True), Access(anyone=True, barred=frozenset({PHONE}))])
def test_a_station_that_is_off_the_channel_is_dropped_once_it_is_back(hostapd, link, without):
    link.set_access(ONLY_PHONE)
    hostapd.ask(f"NEW_STA {PHONE}")
    link.wait_for({PHONE})
    link.set_access(without)
    assert "[AUTHORIZED]" in hostapd.ask(f"STA {PHONE}")
    link.wait_for(())
    assert "[AUTHORIZED]" not in hostapd.ask(f"STA {PHONE}")


@pytest.mark.parametrize("mistake", ["not on the bridge", "a bridge shared with the home"])
def test_a_bss_that_may_be_the_owners_is_never_touched(hostapd, mistake):
    if mistake == "not on the bridge":
        (hostapd.root / "sys/class/net/br-airlease/brif/wlan0").unlink()
    else:
        put(hostapd.root, "sys/class/net/br-airlease/brif/lan1", "")
    hostapd.ask(f"NEW_STA {TABLET}")
    with pytest.raises(DeviceError, match="br-airlease"):
        RadioLink("wlan0", hostapd.folder, hostapd.network).set_access(Access())
    assert "[AUTHORIZED]" in hostapd.ask(f"STA {TABLET}")
