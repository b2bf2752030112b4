"""What a guest would get, on a router in a network namespace, with real dnsmasq and nftables."""

import itertools
import json
import subprocess
import sys

import pytest

from ap_agent.gate.forwarding import blocker
from ap_agent.gate.selftest import obstacles
from ap_agent.interfaces import DeviceError
from tests.support.system import ROOT, program

REHEARSE = """
from ap_agent.gate import selftest
from ap_agent.interfaces import DeviceError
from ap_agent.network import Network
selftest._OFFER_SECONDS, selftest._ECHO_SECONDS = 1.0, 0.3
try:
    print(selftest.check_guest_path(Network("br-airlease", ("wlan0",)), "203.0.113.1"))
except DeviceError as error:
    print(error)
"""
ROUTER = """
mount -t sysfs sys /sys && mount -t tmpfs run /run && ip netns add far
ip link add wan up type veth peer name line netns far
printf '%s\\n' 'link set line up' 'address add 203.0.113.1/24 dev line' | ip -n far -batch -
ip -batch - <<END
link set lo up
address add 203.0.113.2/24 dev wan
route add default via 203.0.113.1
link add br-airlease up type bridge
link add wlan0 up master br-airlease type veth peer name air
link set air up
END
self_test() { "$python" -c "$script"; }
echo 0 >/proc/sys/net/ipv4/ip_forward; self_test
echo 1 >/proc/sys/net/ipv4/ip_forward; self_test
ip address add 10.77.0.1/24 dev br-airlease
serve() {
    mkfifo /run/$1
    dnsmasq --no-daemon -C /dev/null --port=0 --leasefile-ro --no-ping --dhcp-range=$1,$2 2>/run/$1 >&2 &
    exec 3</run/$1; grep -q 'IP range' <&3
}
serve 192.168.1.10 192.168.1.20; self_test; kill $!; wait
serve 10.77.0.10 10.77.0.20; self_test
nft 'add table ip own; add chain ip own nat { type nat hook postrouting priority 100; masquerade; }'
self_test
nft 'add chain ip own forward { type filter hook forward priority 0; policy drop; }'; self_test
nft 'add rule ip own forward iifname "br-*" oifname wan accept'
ip netns exec far sh -c 'echo 1 >/proc/sys/net/ipv4/icmp_echo_ignore_all'; self_test
kill $!
"""
FW4 = """table inet fw4 {
    chain handle_reject { meta l4proto tcp reject with tcp reset; reject; }
    chain accept_to_wan { oifname { "wan", "lte" } counter accept; }
    chain from_lan { jump accept_to_wan; accept; }
    chain from_guests { %s; jump handle_reject; }
    chain forward {
        type filter hook forward priority 0; policy %s
        ct state vmap { established: accept, related: accept, invalid: drop }
        iifname "br-lan" jump from_lan
        iifname "br-airlease" counter jump from_guests comment "a zone"
    }
}"""


def apart(script, /, **variables):
    for name, package in (("nft", "nftables"), ("ip", "iproute2"), ("dnsmasq", "dnsmasq-base")):
        program(name, package)
    own = [program("unshare", "util-linux"), "--map-root-user", "--net", "--mount", "--pid", "--kill-child"]
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", **variables}
    done = subprocess.run(
        [*own, "sh", "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_each_thing_that_a_guest_would_lack_is_named_in_turn():
    assert apart(ROUTER, python=sys.executable, script=REHEARSE).splitlines() == [
        "IPv4 forwarding is off, so guests have no way out",
        "br-airlease has no IPv4 address, so guests would have no router",
        "no DHCP server offers guests an address on br-airlease",
        "203.0.113.1 answers this router, but not br-airlease's network: it needs NAT",
        "get an address, and reach 203.0.113.1 by wan",
        "the firewall lets nothing from br-airlease out by wan: see chain forward of table ip own",
        "get an address, and may leave by wan; 203.0.113.1 answers no IPv4 ping, so NAT is untried",
    ]


@pytest.mark.parametrize(
    ("rule", "policy", "blocked"),
    [
        ("jump accept_to_wan", "drop", False),
        ("counter", "accept", True),
        ('oifname "vpn" accept', "drop", True),
        ('oifname != "vpn" accept', "drop", False),
        ("ct state established,related accept", "drop", True),
        ("ct state { new, established } accept", "drop", False),
        ("tcp dport 443 accept", "drop", False),
        ("tcp dport 25 drop; jump accept_to_wan", "drop", False),
        ("drop; jump accept_to_wan", "accept", True),
        ("return", "accept", False),
        ("return", "drop", True),
        ("goto accept_to_wan", "drop", False),
        ("ip saddr vmap { 10.77.0.0/24: accept }", "drop", False),
    ],
)
def test_a_firewall_is_blamed_only_if_no_guest_could_pass_it(rule, policy, blocked):
    ruleset = apart('echo "$rules" | nft -f - && nft -j -t list ruleset', rules=FW4 % (rule, policy))
    assert len(json.loads(ruleset)["nftables"]) > 10
    assert blocker(ruleset, "br-airlease", "wan") == ("chain forward of table inet fw4" if blocked else None)


def test_a_failure_counts_at_once_at_the_start_and_later_only_when_repeated():
    results, rests = iter(["down", None, "blip", None, "down", "still", None]), []

    def attempt():
        if result := next(results):
            raise DeviceError(result)

    assert list(itertools.islice(obstacles(attempt, rests.append), 5)) == ["down", None, None, "still", None]
    assert rests == [5, 600, 5, 600, 5, 5]
