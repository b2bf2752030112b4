"""The lab, wired and started, and the steps that its scenarios share."""

import time
from pathlib import Path

from tests.lab.machine import INTERNET, OUT, Process, run, until
from tests.lab.parts import DOWN_MBPS, EPOCH, KNOWS_PSK, UP_MBPS, WELCOME_PER_HOUR, Operator, Router
from tests.lab.station import Station

FIGURES = []


class Lab:
    def __init__(self):
        run(None, "bash", Path(__file__).with_name("topology.sh"), DOWN_MBPS, UP_MBPS)
        self.operator = Operator()
        self.routers = self.ap1, self.ap2 = Router(1, channel=1), Router(2, channel=6)
        self.phone, self.stranger = (
            Station("phone", 2, options=["mbo_cell_capa=1"]),
            Station("stranger", 4, options=["mbo_cell_capa=1"]),
        )
        self.tablet = Station("tablet", 3, options=["disable_btm=1"])
        self.owner = Station("owner", 5, "fd10:")
        self.start_routers()

    def start_routers(self):
        bare = ("--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--leasefile-ro", "--no-ping")
        pools = ("--dhcp-range=10.77.0.100,10.77.0.200", "--dhcp-range=192.168.1.100,192.168.1.200")
        for router in self.routers:
            router.start_hostapd()
            Process(
                f"{router.name}-dnsmasq",
                router.name,
                "dnsmasq",
                *bare,
                *pools,
                f"--address=/lab.test/{INTERNET}",
            )
        self.make_louder(self.ap2)
        self.start_owner()
        for router in self.routers:
            router.start_agent()
        until(self._market_is_open, "the controller to answer both routers", timeout=400)

    def _market_is_open(self):
        assert self.operator.controller_status() is None, (OUT / "controller.log").read_text()
        return all(router.is_open() for router in self.routers)

    def await_first_scans(self):
        """A new agent scans the band's three channels, one with each bid after its first.

        A station that probes in that tenth of a second misses the AP, and so may join the quieter one.
        """
        until(self._market_is_open, "both doors to open")
        for router in self.routers:
            until(lambda r=router: self.operator.messages(r, "bid")[-1]["sequence"] > 4, "the first scans")

    def start_owner(self):
        self.owner.start(('ssid="home"', *KNOWS_PSK), random_scans=False)
        self.owner.connect()

    def assert_owner_undisturbed(self):
        assert (len(self.owner.times("CONNECTED")), self.owner.events("CTRL-EVENT-DISCONNECTED")) == (1, 0)
        assert self.owner.events("WNM") == self.owner.events("BEACON-LOSS") == 0
        assert self.owner.is_online()

    def make_louder(self, louder):
        """A station that chooses for itself then picks this router."""
        for router in self.routers:
            power = 2000 if router is louder else 1000
            run(router.name, "iw", "dev", router.interface, "set", "txpower", "fixed", power)

    def favour(self, cheaper):
        for router in self.routers:
            router.configure(price_per_hour=1 if router is cheaper else 2)

    def takes_in(self, station, how, **start):
        """From a station's first try at the louder and dearer ap2, to a settled welcome and ap1's lease."""
        self.await_first_scans()
        earlier_welcomes, earlier_leases = len(self.operator.welcomes()), len(self.operator.leases())
        station.start(**start)
        assert station.connect() == self.ap2.bssid and station.is_online()
        seconds, joined = time.time() - station.began_at, station.times("CONNECTED")[0] - station.began_at
        until(lambda: station.bssid() == self.ap1.bssid, "the move to the cheaper AP")
        self.note(
            f"{how}, a station joined in {joined:.1f} s, was online in {seconds:.1f} s, "
            f"and at the cheaper AP in {time.time() - station.began_at:.0f} s"
        )
        assert seconds <= 10 and station.is_online() and station.refusals() == 0

        def settled():
            return [w for w in self.operator.welcomes()[earlier_welcomes:] if w["paid_micros"] is not None]

        (welcome,) = until(settled, "the welcome to settle")
        assert welcome["ap"] == "ap2" and welcome["carried_bytes"] > 0
        assert (
            0
            < welcome["paid_micros"]
            <= welcome["amount_micros"]
            <= WELCOME_PER_HOUR * 1e6 * 2 * EPOCH / 3600
        )
        assert self.operator.leases()[earlier_leases:][-1]["ap"] == "ap1"

    def serve(self, router, *guests, mbps=3):
        """Bring it about that this router leases this much, to just these stations."""
        self.owner.ask("SCAN")  # As phones do now and then. Both routers hear the probes.
        router.configure(max_mbps=mbps)
        self.favour(router)
        for station in (self.phone, self.tablet):
            if station not in guests:
                self.operator.withdraw(station)
                station.stop()
                continue
            self.operator.want(station)
            if not station.bssid():
                station.start()

        def leased():
            lease = router.status()["lease"]
            return lease and (lease["capacity_mbps"], len(lease["guests"])) == (mbps, len(guests))

        until(lambda: leased() and all(s.bssid() == router.bssid for s in guests), "the lease", timeout=150)
        assert all(station.is_online() for station in guests)

    def send_home(self, *stations):
        """Switch them off, and wait until no router expects or bars them."""
        for station in stations:
            self.operator.withdraw(station)
            station.stop()

        def remembered(router):
            lists = router.ask("ACCEPT_ACL SHOW") + router.ask("DENY_ACL SHOW")
            return any(station.mac in lists for station in stations)

        until(lambda: not any(map(remembered, self.routers)), "the routers to forget them")

    def note(self, figure):
        FIGURES.append(figure)
