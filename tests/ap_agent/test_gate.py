"""What the gate asks of nft and tc. The lab shows what the kernel makes of it."""

import json
from dataclasses import replace

import pytest

from ap_agent.gate.firewall import Firewall
from ap_agent.interfaces import DeviceError, Passage, Rates
from tests.ap_agent.bench import PHONE, TABLET
from tests.ap_agent.router import network_in, put, stand_in, wire

OPEN = Passage(frozenset({PHONE}), 8.0, 2.0, until=45.0)


class Gate(Firewall):
    def __init__(self, root, monkeypatch):
        super().__init__(network_in(root))
        self.root = root
        note = f'echo "$0 $*" >>{root}/calls; cat >>{root}/calls'
        stand_in(monkeypatch, root, "nft", f'if [ "$1" = -j ]; then cat {root}/$3; else {note}; fi')
        for name in ("tc", "ip"):
            stand_in(monkeypatch, root, name, note)
        self.lists("flowtables")
        self.lists("table", {"rule": {}})

    def lists(self, what, *items):
        put(self.root, what, json.dumps({"nftables": items}))

    def counts(self, received):
        entry = {"elem": {"val": PHONE, "counter": {"bytes": received}}}
        self.lists("table", {"rule": {}}, {"set": {"name": "received", "elem": [entry]}})

    def calls(self):
        """Since the last look."""
        calls = (self.root / "calls").read_text()
        put(self.root, "calls", "")
        return calls


@pytest.fixture
def gate(tmp_path, monkeypatch):
    gate = Gate(tmp_path, monkeypatch)
    gate.set_passage(OPEN, 0.0)
    return gate


def test_guests_are_shaped_before_they_are_admitted_and_no_change_costs_no_call(gate):
    calls = gate.calls()
    assert calls.index("bandwidth 8000kbit") < calls.index(f"{PHONE} timeout 45s")
    gate.set_passage(OPEN, 0.5)
    assert gate.calls() == ""


def test_the_owners_ceiling_holds_against_a_rate_decided_earlier(gate):
    gate.calls()
    gate.shaper.set_ceiling(Rates(0.25, 5.0))
    assert "bandwidth 250kbit" in gate.calls()
    gate.set_passage(OPEN, 1.0)
    assert gate.calls() == ""
    gate.shaper.set_ceiling(Rates(50.0, 5.0))
    assert "bandwidth 8000kbit" in gate.calls()


def test_each_byte_is_counted_once_across_4_gib_and_a_fresh_counter(gate):
    carried = []
    for now, received in enumerate((2**32 - 10, 2**32 + 90, 2**32 + 90, 7), 2):
        gate.counts(received)
        carried.append(gate.carried(now).get(PHONE))
    assert carried == [(2**32 - 10, 0), (100, 0), None, (7, 0)]


def test_flow_offloading_shuts_the_gate(gate):
    gate.lists("flowtables", {"flowtable": {"name": "ft"}})
    gate.calls()
    with pytest.raises(DeviceError, match="offloading"):
        gate.set_passage(OPEN, 20.0)
    assert "flush set bridge airlease admitted" in (calls := gate.calls()) and PHONE not in calls


def test_a_bridge_with_the_owners_port_gets_no_rule_and_keeps_its_qdiscs(tmp_path, monkeypatch):
    gate = Gate(tmp_path, monkeypatch)
    put(tmp_path, "sys/class/net/br-airlease/brif/lan1", "")
    put(tmp_path, "sys/class/net/br-airlease/ifindex", 7)
    with pytest.raises(DeviceError, match="lan1"):
        gate.set_passage(OPEN, 0.0)
    gate.remove()
    assert "br-airlease" not in gate.calls()


def test_the_rules_follow_both_families_routes_and_never_lead_into_a_vpn(gate):
    gate.calls()
    wire(gate.root, ["ds-wan"], ["wan"], **{"ds-wan": {"type": 769}})
    gate.set_passage(OPEN, 6.0)
    assert 'oifname != { "ds-wan", "wan" } drop' in (calls := gate.calls()) and PHONE in calls
    wire(gate.root, ["wg0", "wan"], wg0={"type": 65534})
    with pytest.raises(DeviceError, match="VPN wg0"):
        gate.set_passage(OPEN, 12.0)
    assert "wg0" not in gate.calls()


def holds(gate, *claims):
    entries = [{"elem": {"val": {"concat": claim}}} for claim in claims]
    gate.lists("table", {"rule": {}}, {"set": {"name": "holders4", "elem": entries}})


def test_an_address_is_freed_when_its_station_is_no_longer_admitted(gate):
    holds(gate, ("10.77.0.5", PHONE), ("10.77.0.6", TABLET))
    gate.calls()
    gate.set_passage(OPEN, 5.0)
    assert f"delete element bridge airlease holders4 {{ 10.77.0.6 . {TABLET} }}" in (calls := gate.calls())
    assert "10.77.0.5" not in calls


def test_the_gateways_word_takes_an_address_from_whoever_claimed_it_first(gate):
    both = replace(OPEN, macs=frozenset({PHONE, TABLET}))
    assert not gate.assign(TABLET, "100.120.4.9")  # It is not admitted.
    holds(gate, ("100.120.4.5", TABLET), ("100.120.4.7", PHONE))
    gate.set_passage(both, 5.0)
    assert gate.assign(PHONE, "100.120.4.5") and not gate.assign(PHONE, "100.120.4.5")
    assert gate.unassigned() == {TABLET}
    gate.calls()
    gate.set_passage(both, 6.0)
    changes = dict(
        reversed(line.split(" element bridge airlease ")) for line in gate.calls().splitlines()[2:]
    )
    assert {what for what, verb in changes.items() if verb == "add"} == {
        f"assigned {{ {PHONE} }}",
        "held4 { 100.120.4.5 }",
        f"holders4 {{ 100.120.4.5 . {PHONE} }}",
    }
    assert changes[f"holders4 {{ 100.120.4.5 . {TABLET} }}"] == changes["held4 { 100.120.4.7 }"] == "delete"
