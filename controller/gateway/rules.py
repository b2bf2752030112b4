"""The gateway's nftables rules, as text, and the reading of their counters. Pure.

WireGuard itself ties each address to one AP, so a sign-in changes nothing here. That matters: nft starts a
listing afresh whenever the rules change, and at a city's rate of sign-ins would never finish one.
"""

import re
import socket
from collections.abc import Iterable
from ipaddress import IPv4Network, collapse_addresses

from ap_agent.protocol import ACCOUNTING_PORT, DHCP_PORT, RADIUS_PORT
from controller.gateway.addresses import Layout, text
from controller.gateway.nat import NatPlan, plan_of
from controller.gateway.settings import GatewaySettings

COUNTERS = ("received", "sent", "probes")
MARKER = "installed"
"""An empty set. Listing it shows that the table is there; listing tables reads all of NAT's map."""

_NEVER_PUBLIC = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 "
_NEVER_PUBLIC += "192.168.0.0/16 198.18.0.0/15 224.0.0.0/3"
_COUNTED = re.compile(r"(\d+\.\d+\.\d+\.\d+) [^,]*?bytes (\d+)")


def table_name(settings: GatewaySettings) -> str:
    return f"airlease-gateway-{settings.tunnel.interface}"


def remove(settings: GatewaySettings) -> str:
    """Adding the table first makes deleting it safe."""
    return f"add table inet {table_name(settings)}\ndelete table inet {table_name(settings)}\n"


def install(settings: GatewaySettings, on_link: Iterable[IPv4Network]) -> str:
    """One transaction. It matches only the tunnel's traffic, and never overrides the host's own firewall."""
    layout, guests, wg = Layout(settings.tunnel.network), settings.guests, f'"{settings.tunnel.interface}"'
    private = collapse_addresses(
        [*map(IPv4Network, _NEVER_PUBLIC.split()), *guests.private_networks, *on_link]
    )
    dns = f"ip daddr {{ {', '.join(map(str, guests.dns))} }} meta l4proto {{ tcp, udp }} th dport 53"
    plan = plan_of(guests)
    size = 2 * layout.network.num_addresses
    sets = "\n    ".join(
        f"set {name} {{ type ipv4_addr; flags dynamic, timeout; timeout 2h; size {size}; }}"
        for name in COUNTERS
    )
    return f"""{remove(settings)}
table inet {table_name(settings)} {{
    {sets}
    set {MARKER} {{ type ipv4_addr; }}
    chain input {{
        type filter hook input priority -10;
        iifname {wg} goto to_gateway
        iif != lo ip daddr {layout.network} drop
    }}
    chain to_gateway {{
        ip saddr != {layout.ap_network} {dns} accept
        ip saddr != {layout.ap_network} drop
        ip daddr {{ {layout.gateway}, {layout.door} }} icmp type echo-request \\
            update @probes {{ ip saddr counter }} accept
        ip daddr {layout.gateway} udp dport {{ {RADIUS_PORT}, {ACCOUNTING_PORT}, {DHCP_PORT} }} accept
        drop
    }}
    chain forward {{
        type filter hook forward priority -10;
        iifname {wg} goto from_guests
        oifname {wg} goto to_guests
    }}
    chain from_guests {{
        oifname {wg} drop
        ip saddr {layout.ap_network} drop
        # NAT passes over such a packet, which would leave with the guest's own address.
        ct state invalid drop
        tcp flags syn / syn,rst tcp option maxseg size set {settings.tunnel.mtu - 40}
        {dns} goto outward
        ip daddr != {{ {", ".join(map(str, private))} }} goto outward
        drop
    }}
    chain outward {{
        update @sent {{ ip saddr counter }}
    }}
    chain to_guests {{
        ct state != {{ established, related }} drop
        tcp flags syn / syn,rst tcp option maxseg size set {settings.tunnel.mtu - 40}
        update @received {{ ip daddr counter }}
    }}
{_nat(wg, plan) if plan else ""}}}
"""


def _nat(wg: str, plan: NatPlan) -> str:
    """One lookup of the address's last bits, which only a connection's first packet meets."""
    has_ports, bits = "meta l4proto { tcp, udp }", f"ip saddr & {text(plan.modulus - 1)}"
    blocks = [(text(last_bits), *plan.block_of(last_bits)) for last_bits in range(plan.modulus)]
    if plan.public_addresses:
        pairs = ", ".join(f"{key} : {text(public or 0)} . {_span(ports)}" for key, public, ports in blocks)
        chains, by_block = "", f"snat ip to {bits} map {{ {pairs} }}"
        portless = f"snat ip to {text(plan.public_addresses[0])}"
    else:
        # nft accepts a map of ranges after `masquerade`, but keeps only each range's first port.
        chains = "".join(
            f"    chain ports_{ports[0]} {{ {has_ports} masquerade to :{_span(ports)}; }}\n"
            for _, _, ports in blocks[: plan.blocks]
        )
        pairs = ", ".join(f"{key} : goto ports_{ports[0]}" for key, _, ports in blocks)
        by_block, portless = f"{bits} vmap {{ {pairs} }}", "masquerade"
    return f"""{chains}    chain nat {{
        type nat hook postrouting priority srcnat - 10;
        iifname != {wg} return
        {has_ports} {by_block}
        {portless}
    }}
"""


def _span(ports: range) -> str:
    return f"{ports[0]}-{ports[-1]}"


def parse_counters(listing: str) -> dict[int, int]:
    """Bytes by address, from `nft list set`. Its JSON would take ten times the memory."""
    return {int.from_bytes(socket.inet_aton(match[1])): int(match[2]) for match in _COUNTED.finditer(listing)}


def rises(before: dict[int, int], after: dict[int, int]) -> dict[int, int]:
    """These counters have 64 bits, so a fall can only be an entry that expired and began again."""
    changed = ((address, count, before.get(address, 0)) for address, count in after.items())
    return {
        address: count - last if count > last else count for address, count, last in changed if count != last
    }
