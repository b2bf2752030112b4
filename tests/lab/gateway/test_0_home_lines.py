"""The tunnel on lines that are not sound, before any guest has come. Both routers are tried at once."""

import time
from pathlib import Path

from tests.lab.machine import run, until

TAILSCALE = Path(__file__).parents[2] / "ap_agent/faults/tailscale.nft"


def trouble(router):
    return router.status()["tunnel"]["trouble"]


def port(router):
    return run(router.name, "wg", "show", "wg-airlease", "listen-port").stdout.strip()


def mtu(router):
    return int(run(router.name, "cat", "/sys/class/net/wg-airlease/mtu").stdout)


def test_a_rule_that_drops_the_tunnel_is_named_and_a_dead_port_and_a_narrow_link_are_got_round(lab):
    dead, began = port(lab.ap2), time.monotonic()
    run("ap1", "nft", "-f", TAILSCALE)
    run("ap2", "ip", "route", "add", lab.gateway.address, "via", "192.168.0.1", "mtu", 1280)
    stale = f"type filter hook prerouting priority raw; udp sport {dead} drop;"
    run(None, "nft", f"table ip stale {{ chain c {{ {stale} }}; }}")
    until(lambda: port(lab.ap2) != dead and not trouble(lab.ap2), "ap2's tunnel to open from a new port")
    lab.note(f"a tunnel whose port had died was open again in {time.monotonic() - began:.0f} s")
    until(
        lambda: "rule 3 of chain ts-input in table ip filter" in (trouble(lab.ap1) or ""), "the rule's name"
    )
    run("ap1", "nft", "delete", "table", "ip", "filter")

    assert mtu(lab.ap2) == 1220
    until(lambda: run("ap2", "nft", "list", "ruleset").stdout.count("maxseg size set 1180") == 2, "the clamp")
    run("ap2", "ping", "-n", "-c1", "-w9", "-Mdo", "-s1192", "-I", "wg-airlease", "100.120.0.2")
    run("ap2", "ip", "route", "del", lab.gateway.address)
    run(None, "nft", "delete", "table", "ip", "stale")
    until(lambda: mtu(lab.ap2) == 1400 and lab._market_is_open(), "both tunnels to be as they were")
