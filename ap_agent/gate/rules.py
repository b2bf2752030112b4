"""The nftables rules, as text, and the reading of their counters.

They sit in two tables of the agent's own, and match only the guests' bridge. They can drop a packet but
never let one past the router's own firewall.
"""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

from ap_agent.gate import addresses
from ap_agent.interfaces import DeviceError
from ap_agent.network import TUNNEL_DEVICE
from ap_agent.protocol import DHCP_PORT

# Adding a table first makes deleting it safe.
REMOVE = """
add table bridge airlease
delete table bridge airlease
add table inet airlease
delete table inet airlease
"""

_PRIVATE_V4 = (
    "0.0.0.0/8, 10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16, 224.0.0.0/3"
)
_PRIVATE_V6 = ("fc00::/7", "fe80::/10", "ff00::/8")


def install(bridge: str, wan: str | Collection[str], upstream_prefixes: Collection[str]) -> str:
    """One transaction, so that there is no moment without rules. `wan` is one exit or several."""
    exits = ", ".join(f'"{name}"' for name in ([wan] if isinstance(wan, str) else sorted(wan)))
    return f"{_admission(bridge)}{_by_the_wan(bridge, exits, upstream_prefixes)}"


def install_tunnelled(bridge: str, network: str | None, router: str | None, mtu: int | None = None) -> str:
    """The same, for guests who may go only into the tunnel. Its addresses are unknown at first.

    `mtu` is given where the line carries less than the gateway, which tells guests its own, allows for.
    """
    clamp = [
        f'{way} "{TUNNEL_DEVICE}" tcp flags syn / syn,rst tcp option maxseg size set {mtu - 40}'
        for way in ("iifname", "oifname")
        if mtu
    ]
    errors = (
        f"icmp type {{ 3, 11, 12 }} ct state related ct original ip saddr {network} ip saddr set {router}"
    )
    return f"""{_admission(bridge)}
table bridge airlease {{
    # The gateway carries no IPv6, so none is advertised.
    chain no_ipv6 {{
        type filter hook output priority -20;
        meta obrname "{bridge}" ether type ip6 drop
    }}
}}
table inet airlease {{
    # To the agent's relay, past any DHCP server on this router.
    chain prerouting {{
        type filter hook prerouting priority raw;
        iifname "{bridge}" meta nfproto ipv4 udp dport 67 udp dport set {DHCP_PORT}
    }}
    chain input {{
        type filter hook input priority -10;
        iifname "{bridge}" meta nfproto ipv4 udp dport {DHCP_PORT} accept
        iifname "{TUNNEL_DEVICE}" ct state established accept
        iifname {{ "{bridge}", "{TUNNEL_DEVICE}" }} drop
    }}
    chain forward {{
        type filter hook forward priority -10;
        {"; ".join(clamp)}
        iifname "{bridge}" oifname "{TUNNEL_DEVICE}" ip dscp set cs1 accept
        iifname "{TUNNEL_DEVICE}" oifname "{bridge}" ip dscp set cs1 accept
        iifname {{ "{bridge}", "{TUNNEL_DEVICE}" }} drop
        oifname {{ "{bridge}", "{TUNNEL_DEVICE}" }} drop
    }}
    # The kernel would send its errors about guests' packets by the owner's line, from the owner's address.
    chain errors {{
        type route hook output priority mangle;
        {errors if network else ""}
    }}
}}
"""


def _admission(bridge: str) -> str:
    return f"""{REMOVE}
table bridge airlease {{
    # The kernel drops each entry when its lease is over, whether or not the agent still lives.
    set admitted {{ type ether_addr; flags timeout; }}
    set sent {{ type ether_addr; flags dynamic, timeout; timeout 1h; size 4096; }}
    set received {{ type ether_addr; flags dynamic, timeout; timeout 1h; size 4096; }}
    {addresses.chains()}
    chain input {{
        type filter hook input priority -10;
        meta ibrname != "{bridge}" accept
        jump from_own_address
        ether saddr @admitted update @sent {{ ether saddr counter }}
        ether saddr @admitted accept
        # Enough to authenticate, and to ask for an address in the moment before the agent admits it.
        ether type {{ 0x888e, arp }} accept
        ip protocol udp udp dport 67 accept
        drop
    }}
    chain output {{
        type filter hook output priority -10;
        meta obrname != "{bridge}" accept
        jump to_own_address
        ether daddr @admitted update @received {{ ether daddr counter }}
        ether daddr @admitted accept
        ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 accept
        ether type {{ 0x888e, arp }} accept
        ip protocol udp udp sport 67 accept
        drop
    }}
    chain forward {{
        type filter hook forward priority -10;
        meta ibrname "{bridge}" drop
    }}
}}
"""


def _by_the_wan(bridge: str, exits: str, upstream_prefixes: Collection[str]) -> str:
    return f"""table inet airlease {{
    chain input {{
        type filter hook input priority -10;
        iifname != "{bridge}" accept
        udp dport {{ 67, 547 }} accept
        meta l4proto {{ tcp, udp }} th dport 53 fib daddr . iif type local accept
        icmpv6 type {{ nd-router-solicit, nd-neighbor-solicit, nd-neighbor-advert }} accept
        icmpv6 type {{ mld-listener-report, mld2-listener-report }} accept
        drop
    }}
    chain forward {{
        type filter hook forward priority -10;
        iifname "{bridge}" goto from_guests
        oifname "{bridge}" goto to_guests
    }}
    chain from_guests {{
        oifname != {{ {exits} }} drop
        fib saddr . iif oif missing drop
        # Beyond the WAN port there may be a modem, or the rest of the home behind another router.
        ip daddr {{ {_PRIVATE_V4} }} drop
        {"; ".join(f"ip6 daddr {prefix} drop" for prefix in (*_PRIVATE_V6, *sorted(upstream_prefixes)))}
        goto behind_owner
    }}
    chain to_guests {{
        iifname {{ {exits} }} ct state established, related goto behind_owner
        drop
    }}
    # CS1 is WMM's background class on the air, and the bulk tin of a cake that honours DiffServ.
    chain behind_owner {{
        ip dscp set cs1
        ip6 dscp set cs1
    }}
}}
"""


def admit(macs: Collection[str], seconds: float) -> str:
    script = "flush set bridge airlease admitted\n"
    if macs and seconds > 0:
        whole, milliseconds = divmod(int(seconds * 1000) + 1, 1000)
        entries = ", ".join(f"{mac} timeout {whole}s{milliseconds}ms" for mac in sorted(macs))
        script += f"add element bridge airlease admitted {{ {entries} }}\n"
    return script


class Listing(NamedTuple):
    counters: dict[tuple[str, str], int]
    """Bytes, by set and MAC address."""
    rules: int
    offloads_flows: bool


def parse_listing(text: str) -> Listing:
    """From `nft -j list`."""
    counters = {}
    rules, offloads_flows = 0, False
    for item in _items(text):
        match item:
            case {"flowtable": _}:
                offloads_flows = True
            case {"rule": _}:
                rules += 1
            case {"set": {"name": "sent" | "received" as name, "elem": list(entries)}}:
                for entry in entries:
                    match entry:
                        case {"elem": {"val": str(mac), "counter": {"bytes": int(count)}}}:
                            counters[name, mac] = count
    return Listing(counters, rules, offloads_flows)


def parse_claims(text: str) -> set[addresses.Claim]:
    """From `nft -j list table bridge airlease`."""
    claims = set()
    for item in _items(text):
        match item:
            case {"set": {"name": "holders4" | "holders6", "elem": list(entries)}}:
                for entry in entries:
                    match entry:
                        case {"elem": {"val": {"concat": [str(address), str(mac)]}}}:
                            claims.add((address, mac))
    return claims


def _items(text: str) -> list[Any]:
    try:
        return list(json.loads(text)["nftables"])
    except (ValueError, LookupError, TypeError, RecursionError):
        raise DeviceError("nft printed something other than its JSON") from None
