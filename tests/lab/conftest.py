"""One lab serves every scenario, since it takes a minute to start."""

from pathlib import Path

import pytest

from tests.lab.machine import INTERNET, OUT, Process, run, until
from tests.lab.parts import DOWN_MBPS, KNOWS_PSK, UP_MBPS, Operator, Router, Station

FIGURES = []


class Lab:
    def __init__(self):
        run(None, "bash", Path(__file__).with_name("topology.sh"), DOWN_MBPS, UP_MBPS)
        self.operator = Operator()
        self.routers = self.ap1, self.ap2 = Router(1, channel=1), Router(2, channel=6)
        self.phone, self.tablet, self.stranger = (
            Station("phone", 2),
            Station("tablet", 3),
            Station("stranger", 4),
        )
        self.owner = Station("owner", 5, ("192.168.1", "fd10:"))
        for router in self.routers:
            router.start_hostapd()
        self.owner.start(('ssid="home"', *KNOWS_PSK))
        self.owner.connect()
        for router in self.routers:
            router.start_agent()
        bare = ("--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--leasefile-ro", "--no-ping")
        served = (f"--address=/lab.test/{INTERNET}", "--dhcp-range=10.77.0.100,10.77.0.200")
        Process("dnsmasq", "ap1", "dnsmasq", *bare, *served)
        until(self._market_is_open, "the controller to answer both routers", timeout=400)
        self.phone.start()
        self.tablet.start(options=["disable_btm=1"])

    def _market_is_open(self):
        assert self.operator.controller_status() is None, (OUT / "controller.log").read_text()
        return all(router.status().get("earned_micros") is not None for router in self.routers)

    def favour(self, cheaper):
        for router in self.routers:
            router.configure(price_per_hour=1 if router is cheaper else 2)

    def serve(self, router, *guests, mbps=3):
        """Bring it about that this router leases this much, to just these stations."""
        self.owner.ask("SCAN")  # As phones do now and then. Both routers hear the probes.
        router.configure(max_mbps=mbps)
        self.favour(router)
        for station in (self.phone, self.tablet):
            self.operator.want(station, self.routers) if station in guests else self.operator.withdraw(
                station
            )

        def leased():
            lease = router.status()["lease"]
            return lease and (lease["capacity_mbps"], len(lease["guests"])) == (mbps, len(guests))

        until(leased, "the lease")
        for station in guests:
            until(
                lambda s=station: router.admits(s) and s.connect() == router.bssid,
                f"{station.name} to arrive",
            )
            assert station.is_online()

    def note(self, figure):
        FIGURES.append(figure)


@pytest.fixture(scope="session")
def lab():
    return Lab()


def pytest_terminal_summary(terminalreporter):
    for figure in FIGURES:
        terminalreporter.write_line(f"measured: {figure}")
    passed, failed, errors = (
        len(terminalreporter.stats.get(key, ())) for key in ("passed", "failed", "error")
    )
    (OUT / "tally").write_text(f"{passed} passed, {failed + errors} failed\n")


def pytest_runtest_logreport(report):
    """pytest explains failures only at the end, which may be minutes away."""
    if report.failed:
        with (OUT / "failures.log").open("a") as log:
            print(report.nodeid, report.longreprtext, *FIGURES, sep="\n", file=log)
