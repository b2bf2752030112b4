"""Where guests leave and which line is measured: on recorded tables, and as a real kernel routes."""

import json
import subprocess
import sys
from collections import deque
from dataclasses import replace

import pytest

from ap_agent.interfaces import DeviceError, Rates
from ap_agent.measure.uplink import MeasuredUplink
from tests.ap_agent.router import pppoe_on, put, transcript, wire
from tests.support.system import ROOT, program

DEVICES = {
    "ds-wan": {"type": 769},
    "map-e": {"type": 769, "ifindex": 30, "iflink": 2},
    "map-t": {"type": 65534},
    "464-wan": {"type": 65534},
    "6in4-he": {"type": 776, "ifindex": 31, "iflink": 0},
    "pppoe-wan": {"type": 512},
    "wwan0": {"type": 65534, "device/uevent": ""},
    "wg0": {"type": 65534},
    "tap0": {"type": 1, "tun_flags": "0x1002"},
    "eth1": {"type": 1, "ifindex": 2, "iflink": 2},
    "br-lan": {"type": 1, "lower_lan1": "", "lower_lan2": ""},
}
HALVES = ["tap0 0.0.0.0/1", "tap0 128.0.0.0/1", "eth1"]
REPLACED = ["wg0", "wwan0", "eth1 198.51.100.9/32", "br-lan 10.1.1.1/32"]


def routed(root, ipv4, ipv6, named=None, **more):
    pppoe_on(root, "eth1")
    return replace(wire(root, ipv4, ipv6, **DEVICES), wan_setting=named, **more)


def recorded(root, name):
    network = wire(root)
    for file, (content,) in transcript(name).items():
        put(root, file, content)
    return network


WAYS = {
    "DS-Lite": (["ds-wan"], ["pppoe-wan"], None, "ds-wan pppoe-wan", "pppoe-wan"),
    "MAP-E": (["map-e"], ["eth1"], None, "map-e eth1", "eth1"),
    "MAP-T": (["map-t"], ["eth1"], None, "map-t eth1", "eth1"),
    "464XLAT on a modem": (["464-wan"], ["wwan0"], None, "464-wan wwan0", "wwan0"),
    "6in4": (["pppoe-wan"], ["6in4-he"], None, "pppoe-wan 6in4-he", "pppoe-wan"),
    "PPPoE beside IPoE": (["pppoe-wan"], ["eth1"], None, "pppoe-wan eth1", "eth1"),
    "a VLAN, whose parent may carry the LAN": (["eth0.2"], ["eth0.2"], None, "eth0.2", "eth0.2"),
    "a VLAN for each family": (["eth0.2"], ["eth0.3"], None, "eth0.2 eth0.3", "eth0.2 eth0.3"),
    "a VPN for IPv6 alone": (["eth1"], ["wg0"], None, "eth1", "eth1"),
    "a VPN for one network": (["wg0 10.0.0.0/8", "eth1"], [], None, "eth1", "eth1"),
    "a named VPN": (HALVES, ["eth1"], "tap0", "tap0", "eth1"),
    "a named VPN in the default's place": (REPLACED, [], "wg0", "wg0", "eth1"),
    "a named tunnel": (["ds-wan"], ["eth1"], "ds-wan", "ds-wan", "eth1"),
    "a named port": (["ds-wan"], ["pppoe-wan"], "eth1", "ds-wan pppoe-wan eth1", "eth1"),
    "a named second line": (["wwan0", "eth1"], ["wwan0"], "eth1", "eth1", "eth1"),
    "a bridged AP": (["br-lan"], [], "lan1", "br-lan lan1", "lan1"),
}


@pytest.mark.parametrize("case", WAYS)
def test_guests_leave_by_both_routes_and_the_line_beneath_is_measured(tmp_path, case):
    *given, exits, lines = WAYS[case]
    network = routed(tmp_path, *given)
    assert (network.exits(), network.lines()) == (set(exits.split()), tuple(lines.split()))


@pytest.mark.parametrize(
    ("ipv4", "ipv6", "named", "reason"),
    [
        ([], ["eth1"], None, "no default route"),
        (["*", "eth1"], [], None, "no default route"),
        (HALVES, ["eth1"], None, "by the VPN tap0"),
        (HALVES, [], "eth1", "by the VPN tap0"),
        (REPLACED, [], None, "by the VPN wg0"),
        (["wg0"], [], "wg0", "cannot tell which line carries wg0"),
        (["ds-wan"], [], None, "cannot tell which line carries ds-wan"),
        (["ds-wan"], ["6in4-he"], None, "cannot tell which line"),
        (["wwan0"], [], "eth1", "by wwan0, and wan_interface is eth1"),
        (['a"b'], [], None, "cannot go into a firewall rule"),
    ],
)
def test_no_way_out_is_refused_with_its_reason(tmp_path, ipv4, ipv6, named, reason):
    with pytest.raises(DeviceError, match=reason):
        routed(tmp_path, ipv4, ipv6, named).exits()


@pytest.mark.parametrize(
    ("ipv4", "named", "line"),
    [(HALVES, None, "eth1"), (["ds-wan"], None, "eth1"), (["br-lan"], "lan1", "lan1")],
)
def test_the_agents_own_tunnel_may_ride_on_any_route(tmp_path, ipv4, named, line):
    network = routed(tmp_path, ipv4, ["eth1"], named, tunnelled=True)
    assert (network.exits(), network.lines()) == ({"wg-airlease"}, (line,))


def test_a_vpns_two_halves_outrank_the_default_route(tmp_path):
    network = recorded(tmp_path, "vpn-halves.txt")
    assert network.wan() == "tun0"
    put(tmp_path, "sys/class/net/tun0/type", 65534)
    with pytest.raises(DeviceError, match="VPN tun0"):
        network.wan()


def spare_beside(network, mbps_by_device):
    uplink = MeasuredUplink(network, "ifb", Rates(100, 20), 0.1, 60, 50, deque())
    for second in range(8):
        for device, mbps in mbps_by_device.items():
            put(network.root, f"sys/class/net/{device}/statistics/rx_bytes", mbps * 125_000 * second)
            put(network.root, f"sys/class/net/{device}/statistics/tx_bytes", 0)
        uplink.sample(second)
    return uplink.spare(7).down_mbps


def test_the_owners_ipv6_beside_a_tunnel_counts(tmp_path):
    network = recorded(tmp_path, "ipv4-in-tunnel.txt")
    assert spare_beside(network, {"pppoe-wan": 81, "ds-wan6_4": 1}) == pytest.approx(9)
    assert network.describe_way() == "pppoe-wan, under ds-wan6_4"


def test_each_familys_device_counts_once(tmp_path):
    assert spare_beside(routed(tmp_path, ["eth0.2"], ["eth0.3"]), {"eth0.2": 30, "eth0.3": 40}) == 20
    assert spare_beside(routed(tmp_path, ["pppoe-wan"], ["eth1"]), {"pppoe-wan": 30, "eth1": 70}) == 20


def bridged(root, device="br-lan", **more):
    """The home's router is behind lan2, the bridge's port 258."""
    ports = {f"brif/{name}/port_no": hex(number) for name, number in (("lan1", 2), ("lan2", 258), ("ap0", 3))}
    files = {"br-lan": ports, "ap0": {"phy80211": ""}, "br-lan.1": {"lower_br-lan": ""}}
    network = replace(wire(root, [device], [device], **files), tunnelled=True, **more)
    put(root, "proc/net/arp", f"IP address\n1.1.1.1 0x1 0x2 02:00:00:00:00:fe * {device}\n")
    entries = ("0200000000aa 02 00 00000000 00 000000", "0200000000fe 02 00 00000000 01 000000")
    (root / "sys/class/net/br-lan/brforward").write_bytes(bytes.fromhex("".join(entries)))
    return network


@pytest.mark.parametrize("device", ["br-lan", "br-lan.1"])
def test_a_bridged_ap_sees_its_owners_traffic_on_the_uplink_port(tmp_path, device):
    network = bridged(tmp_path, device)
    assert spare_beside(network, {device: 0, "lan1": 5, "lan2": 30}) == pytest.approx(60 * network.efficiency)
    assert network.describe_way() == f"lan2, under {device}" and device in network.carriers()


def test_a_vlan_that_the_owner_names_is_measured_in_place_of_its_trunk(tmp_path):
    assert bridged(tmp_path, "br-lan.1", wan_setting="br-lan.1").lines() == ("br-lan.1",)


def test_an_uplink_port_that_cannot_be_told_is_asked_for_unless_no_wifi_is_bridged(tmp_path):
    network = bridged(tmp_path)
    put(tmp_path, "proc/net/arp", "")
    with pytest.raises(
        DeviceError, match="which port of br-lan leads to the router: name it as wan_interface"
    ):
        network.lines()
    (tmp_path / "sys/class/net/ap0/phy80211").unlink()
    assert network.lines() == ("br-lan",)


ROUTER = """mount -t sysfs sys /sys
echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding >/dev/null
ip link set lo up
ip link add wan up type veth peer name modem; ip link set modem up
ip link add br-airlease up type bridge
ip address add 192.168.0.11/24 dev wan; ip address add 2001:db8:1::11/64 dev wan nodad
ip address add 10.77.0.1/24 dev br-airlease; ip address add 2001:db8:77::1/64 dev br-airlease nodad
ip route add default via 192.168.0.1; ip -6 route add default from 2001:db8::/32 via fe80::1 dev wan
tun() { ip tuntap add $1 mode tun; ip link set $1 up; }
wg_quick() {
    tun wg0; ip route add default dev wg0 table 51820
    ip rule add not fwmark 51820 table 51820; ip rule add table main suppress_prefixlength 0
}
"""
ASK = """
import json, sys
from ap_agent.gate import rules
from ap_agent.interfaces import DeviceError
from ap_agent.network import Network
from ap_agent.programs import run
network = Network("br-airlease", (), **json.loads(sys.argv[1]))
try:
    script = rules.install("br-airlease", network.exits(), network.upstream_prefixes())
    # Not every kernel has bridge rules, or lets a user namespace alter packets.
    lines = script[script.index("table inet airlease {") :].splitlines(keepends=True)
    run("nft", "-f", "-", script="".join(line for line in lines if "dscp set" not in line))
    print(*sorted(network.exits()), "on", *network.lines())
    print(run("nft", "list", "table", "inet", "airlease"))
except DeviceError as error:
    print(error)
"""
BRIDGED = """ip link add br-lan up type bridge; ip address flush dev wan; ip link set wan master br-lan
ip address add 192.168.0.12/24 dev br-lan; ip route add default via 192.168.0.1"""
# The home's router is behind the middle one of three ports, and has answered ARP.
BRIDGED_HOME = """mount -t tmpfs run /run; ip netns add home; ip link set modem up netns home
ip -n home address add 192.168.0.1/24 dev modem
ip link add br-lan up type bridge; ip address flush dev wan
for port in lan1 lan2; do ip link add $port up type veth peer name far-$port; done
for port in lan1 wan lan2; do ip link set $port master br-lan; done
ip address add 192.168.0.12/24 dev br-lan; ip route add default via 192.168.0.1
bash -c 'echo >/dev/tcp/192.168.0.1/9' 2>&1 | grep -q refused"""
CLAT = "tun clat; ip route replace default dev clat"
REAL = {
    "plain": ("", {}, "wan on wan"),
    "wg-quick": ("wg_quick", {}, "guests would leave by the VPN wg0"),
    "wg-quick, named": ("wg_quick", {"wan_setting": "wg0"}, "wg0 on wan"),
    "wg-quick, passed": ("wg_quick; ip rule add iif br-airlease table main priority 9", {}, "wan on wan"),
    "wg-quick, tunnelled": ("wg_quick", {"tunnelled": True}, "wg-airlease on wan"),
    "a kill switch": ("ip rule add from 10.77.0.0/24 prohibit", {}, "the router has a default route, but"),
    "IPv6 by a rule": (
        "ip link add six up type veth peer name far; ip -6 route add default dev six table 6\n"
        "ip -6 rule add from 2001:db8:77::/64 table 6",
        {},
        "six wan on wan six",
    ),
    "stacked on the port": (
        "ip link add link wan name upper up type macvlan; ip route replace default dev upper",
        {},
        "upper wan on wan",
    ),
    "bridged, with its uplink found": (BRIDGED_HOME, {"tunnelled": True}, "wg-airlease on wan"),
    "bridged, with the bridge named": (BRIDGED_HOME, {"wan_setting": "br-lan"}, "br-lan on wan"),
    "bridged, tunnelled": (BRIDGED, {"wan_setting": "wan", "tunnelled": True}, "wg-airlease on wan"),
}


def in_a_namespace(wiring, settings):
    """Nothing in it has a link to the world outside."""
    program("nft", "nftables")
    apart = [program("unshare", "util-linux"), "--map-root-user", "--net", "--mount"]
    script = f'PATH=$PATH:/usr/sbin\n{ROUTER}{wiring}\nexec "$@"'
    command = [*apart, "sh", "-ec", script, "sh", sys.executable, "-S", "-c", ASK, json.dumps(settings)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("case", REAL)
def test_a_real_kernels_rules_are_followed(case):
    wiring, settings, answer = REAL[case]
    assert in_a_namespace(wiring, settings).startswith(answer)


def test_a_real_nftables_lets_guests_out_by_both_routes():
    answer = in_a_namespace(CLAT, {}).replace('"wan", "clat"', '"clat", "wan"')
    assert answer.startswith("clat wan on wan") and "ip6 daddr 2001:db8:1::/64 drop" in answer
    assert 'oifname != { "clat", "wan" } drop' in answer and 'iifname { "clat", "wan" } ct state' in answer
