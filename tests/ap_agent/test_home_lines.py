"""The tunnel on lines that are not sound. WireGuard is a stand-in here, and real in the lab."""

import socket
import sys
from dataclasses import replace

import pytest

from ap_agent import resolver
from ap_agent.gate.firewall import Firewall
from ap_agent.gate.forwarding import ping_blocker
from ap_agent.tunnel import gateway, wiring
from ap_agent.tunnel.relay import Relay
from tests.ap_agent.router import FAULTS, network_in, put
from tests.ap_agent.test_selftest import apart
from tests.ap_agent.test_tunnel import TUNNEL

V4, OTHER_V4, V6 = "198.51.100.20", "198.51.100.21", "2001:db8:40::20"


class Line:
    """Runs the real gateway's loop on its own time, over a line that carries only some packets."""

    def __init__(self, root, monkeypatch):
        self.root, self.now, self.records, self.dead = root, 0.0, [V4], set()
        self.route_mtu = self.path_mtu = 1500
        self.endpoint, self.port, self.mtu, self.received = None, 0, TUNNEL.mtu, 0
        self.ruleset, self.drops_replies = '{"nftables": []}', False
        network = replace(network_in(root), tunnelled=True)
        put(root, "proc/sys/net/ipv4/ip_forward", 1)
        put(root, "sys/class/net/wg-airlease/statistics/rx_packets", 0)
        stand_ins = {
            wiring: {"run": self.run, "public_key": lambda _: "", "is_whole": lambda _: True},
            gateway: {"run": self.run, "_answers": self.answers, "resolve": lambda _: self.records},
            gateway.clock: {"now": lambda: self.now},
        }
        stand_ins[wiring]["largest_mtu"] = lambda tunnel, _: min(tunnel.mtu, self.route_mtu - 60)
        for module, names in stand_ins.items():
            for name, value in names.items():
                monkeypatch.setattr(module, name, value)
        self.gate = Firewall(network)
        self.gateway = gateway.TunnelledGateway(network, root / "key", self.gate)
        self.gateway.follow(TUNNEL)
        self.gateway._closing.wait = self.wait

    def run(self, *words):
        if "listen-port" in words:
            self.endpoint, self.port = words[-1].rpartition(":")[0].strip("[]"), self.port + 1
        if "mtu" in words:
            self.mtu = int(words[words.index("mtu") + 1])
        return self.ruleset if words[0] == "nft" else ""

    def answers(self, _at, _address, size=84):
        arrives = self.endpoint and not {self.endpoint, self.port} & self.dead and size + 60 <= self.path_mtu
        if arrives and self.drops_replies:
            self.received += 1
            put(self.root, "sys/class/net/wg-airlease/statistics/rx_packets", self.received)
        heard = arrives and not self.drops_replies
        self.now += 0 if heard else 1
        return heard

    def wait(self, seconds):
        self.now += seconds
        return self.now >= self.until

    def trouble_after(self, seconds):
        self.until = self.now + seconds
        self.gateway._keep(Relay.__new__(Relay))
        return self.gateway.trouble(self.now)


@pytest.fixture
def line(tmp_path, monkeypatch):
    return Line(tmp_path, monkeypatch)


@pytest.mark.parametrize("records", [[V6, V4], [V4, V6], [V6, OTHER_V4, V4]])
def test_it_opens_by_whichever_address_the_line_carries(line, records):
    line.records, line.dead = records, set(records[:-1])
    assert line.trouble_after(10 * len(records)) is None and line.endpoint == records[-1]
    port = line.port
    assert line.trouble_after(120) is None and line.port == port
    line.dead = {records[-1]}
    assert line.trouble_after(40) is None and line.endpoint == records[0]


@pytest.mark.parametrize("records", [[V4, V6], []], ids=["with DNS", "without"])
def test_it_opens_from_a_new_port_when_the_modem_holds_a_dead_entry(line, records):
    assert line.trouble_after(60) is None
    line.dead, line.records = {line.port}, records
    assert line.trouble_after(22) is None and line.endpoint == V4


def test_it_tells_a_name_that_is_unknown_from_a_gateway_that_is_silent(line):
    line.records, line.dead = [], {V4}
    assert line.trouble_after(5) == "cannot look up gateway.example.net"
    line.records = [V4]
    assert line.trouble_after(60) == "no answer from gateway.example.net, UDP port 51820"


@pytest.mark.parametrize(
    ("route_mtu", "path_mtu", "mtu"),
    [(1500, 1500, 1400), (1280, 1280, 1220), (1452, 1452, 1392), (1500, 1280, 1220), (1500, 1452, 1360)],
)
def test_its_packets_fit_a_narrow_link_on_the_router_or_beyond(line, route_mtu, path_mtu, mtu):
    line.route_mtu, line.path_mtu = route_mtu, path_mtu
    assert line.trouble_after(30) is None
    assert (line.mtu, line.gate.tunnel_mtu) == (mtu, mtu if mtu < 1400 else None)


def test_a_line_that_narrows_later_is_followed_and_one_that_loses_all_large_pings_is_not(line):
    line.trouble_after(30)
    line.route_mtu = 1280
    assert line.trouble_after(12) is None and line.mtu == 1220
    line.route_mtu, line.path_mtu = 1500, 500
    assert line.trouble_after(60) is None and line.mtu == 1400


def test_a_real_kernel_gives_the_routes_mtu():
    script = f"""ip link add wan mtu 1280 up type veth peer name modem; ip link set modem up
ip address add 198.51.100.1/24 dev wan; ip address add 2001:db8:40::1/64 dev wan nodad
"$python" -S -c 'from ap_agent.tunnel.wiring import *
print(*(largest_mtu({TUNNEL!r}, a) for a in ("{V4}", "{V6}", "192.0.2.1")))'"""
    script = script.replace(repr(TUNNEL), repr(TUNNEL).replace("'", '"'))
    assert apart(script, python=sys.executable).split() == ["1220", "1200", "1400"]


def listed(rules):
    return apart('echo "$rules" | nft -f - && nft -j -t list ruleset', rules=rules)


def test_it_names_tailscales_rule(line):
    line.ruleset, line.drops_replies = listed((FAULTS / "tailscale.nft").read_text()), True
    assert line.trouble_after(5) == (
        "rule 3 of chain ts-input in table ip filter drops the tunnel's packets. Let 100.120.0.0/14 pass on"
        " wg-airlease and br-airlease, or ask the operator for another network"
    )


def test_it_blames_a_firewall_that_it_cannot_read_and_not_the_gateway_that_answered(line):
    line.drops_replies = True
    assert line.trouble_after(15).startswith("a firewall on this router drops the tunnel's packets")


@pytest.mark.parametrize(
    ("hook", "rules", "culprit"),
    [
        ("prerouting", "ip saddr { 10.0.0.0/8, 100.64.0.0/10 } drop", "rule 1 of chain c"),
        ("input", "iif lo accept; ip saddr 100.100.0.0-100.127.0.0 drop", "rule 2 of chain c"),
        ("output", 'policy drop; oifname "tun0" accept', "the policy of chain c"),
        ("input", "ct state established accept; ip saddr 100.64.0.0/10 drop", None),
        ("input", 'iifname "wg-*" accept; ip saddr 100.64.0.0/10 drop', None),
        ("input", "ip saddr 100.64.0.0/11 drop; ip saddr 100.120.0.2 tcp dport 22 drop", None),
    ],
)
def test_other_rules_are_named_only_if_they_are_sure_to_drop_the_probes(hook, rules, culprit):
    ruleset = listed(f"table inet t {{ chain c {{ type filter hook {hook} priority 0; {rules}; }}; }}")
    found = ping_blocker(ruleset, "wg-airlease", "100.120.0.16", "100.120.0.2")
    assert found == (culprit and f"{culprit} in table inet t")


def test_the_families_alternate_and_a_name_that_dns_cannot_hold_has_no_address(monkeypatch):
    assert resolver.resolve("a..b") == []
    found = [(resolver.family_of(a), 0, 0, "", (a, 0)) for a in (V6, "2001:db8::2", V4, V4)]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)
    assert resolver.resolve("gateway.example.net") == [V6, V4, "2001:db8::2"]


def test_the_lines_delay_is_measured_by_an_address_that_answers():
    script = f"""ip link set lo up; ip link add wan up type veth peer name modem; ip link set modem up
ip address add 2001:db8:40::1/64 dev wan nodad; ip neighbour add {V6} lladdr 2:0:0:0:0:9 dev wan
"$python" -S -c 'from ap_agent.measure import ping
ping.resolve, ping.INTERVAL_SECONDS, ping.echo.__defaults__ = lambda _: ["{V6}", "127.0.0.1"], 0, (0.02, 0)
(pinger := ping.Pinger("broker"))._ping_for_a_while()
print(len(pinger.round_trips_ms))'"""
    assert int(apart(script, python=sys.executable)) > 0
