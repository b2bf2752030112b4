"""Which guest holds which address. Pure.

The kernel gives an address to the first admitted station that sends from it, as in RFC 6620, and drops any
other's packets from it or to it. The agent frees it when that station leaves. A gateway's word outranks this.
"""

from collections.abc import Collection, Mapping

Claim = tuple[str, str]
"""An IP address, and the MAC address that holds it."""

_LEARNT = "flags dynamic, timeout; timeout 1h; size 1024;"
_SOURCES = {"ip saddr": 4, "arp saddr ip": 4, "ip6 saddr": 6}


def chains() -> str:
    """The sets and chains, for the bridge table that has the set `admitted`."""
    refresh = {
        source: f"update @held{v} {{ {source} }} update @holders{v} {{ {source} . ether saddr }}"
        for source, v in _SOURCES.items()
    }
    keep = (
        f"{s} . ether saddr @holders{v} {refresh[s]} return; {s} @held{v} drop" for s, v in _SOURCES.items()
    )
    return f"""
    set held4 {{ type ipv4_addr; {_LEARNT} }}
    set held6 {{ type ipv6_addr; {_LEARNT} }}
    set holders4 {{ type ipv4_addr . ether_addr; {_LEARNT} }}
    set holders6 {{ type ipv6_addr . ether_addr; {_LEARNT} }}
    set claiming {{ type ether_addr; {_LEARNT} }}
    # The stations whose one IPv4 address the gateway has named.
    set assigned {{ type ether_addr; }}

    chain from_own_address {{
        # A VLAN tag would hide the address from the rules below.
        ether type != {{ ip, ip6, arp, 0x888e }} drop
        ether type 0x888e return
        ip daddr 255.255.255.255 udp dport 67 return
        ip saddr 0.0.0.0 return
        arp saddr ip 0.0.0.0 return
        ip6 saddr :: return
        {"; ".join(keep)}
        ether saddr != @admitted return
        ether type {{ ip, arp }} ether saddr @assigned drop
        update @claiming {{ ether saddr limit rate over 6/minute burst 32 packets }} drop
        {"; ".join(refresh.values())}
    }}
    chain to_own_address {{
        ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 return
        ip protocol udp udp sport 67 return
        ip daddr @held4 ip daddr . ether daddr != @holders4 drop
        ip6 daddr @held6 ip6 daddr . ether daddr != @holders6 drop
    }}"""


def rightful(claims: Collection[Claim], admitted: Collection[str], assigned: Mapping[str, str]) -> set[Claim]:
    """What the claims should be. `assigned` is the gateway's address for each admitted MAC address."""
    named = set(assigned.values())
    return {(address, mac) for mac, address in assigned.items()} | {
        (address, mac)
        for address, mac in claims
        if mac in admitted and (":" in address or not (mac in assigned or address in named))
    }


def correction(claims: set[Claim], wanted: set[Claim], assigned: Collection[str]) -> str:
    """One transaction. An entry may have just expired, so each is added before it is deleted."""
    steps = [(verb, claim) for claim in sorted(claims - wanted) for verb in ("add", "delete")]
    freed = {address for address, _ in claims - wanted}
    steps += [("add", claim) for claim in sorted(wanted) if claim not in claims or claim[0] in freed]
    lines = ["flush set bridge airlease assigned"]
    lines += [f"add element bridge airlease assigned {{ {mac} }}" for mac in sorted(assigned)]
    for verb, (address, mac) in steps:
        version = 6 if ":" in address else 4
        lines.append(f"{verb} element bridge airlease held{version} {{ {address} }}")
        lines.append(f"{verb} element bridge airlease holders{version} {{ {address} . {mac} }}")
    return "\n".join(lines) + "\n"
