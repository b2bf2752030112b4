"""Whether the router's own firewall could let a guest's first packet out, or the tunnel's probes by. Pure.

Only interfaces, addresses and connection states are understood. Any other condition may or may not hold, so
a firewall is blamed only if no way through it ends in acceptance.
"""

import ipaddress
import json
from collections.abc import Iterator, Mapping
from typing import Any

from ap_agent.interfaces import DeviceError

Chains = Mapping[str, list[list[dict[str, Any]]]]
"""One table's, each a list of rules."""
_DEEPEST = 16


def blocker(ruleset: str, bridge: str, way_out: str) -> str | None:
    """The table and chain that stop all IPv4 from `bridge` to `way_out`, from `nft -j list ruleset`."""
    packet = {"iif": bridge, "iifname": bridge, "oif": way_out, "oifname": way_out, "state": "new"}
    return next(
        (f"chain {name} of table {table}" for table, name, _ in _stops(ruleset, "forward", packet)), None
    )


def ping_blocker(ruleset: str, device: str, own: str, peer: str) -> str | None:
    """The rule that stops this router's ping to `peer` by `device`, or the reply."""
    request = {"oif": device, "oifname": device, "saddr": own, "daddr": peer, "state": "new"}
    reply = {"iif": device, "iifname": device, "saddr": peer, "daddr": own, "state": "established"}
    # Before routing, a chain may come too early to know the state.
    early = {key: value for key, value in reply.items() if key != "state"}
    for hook, packet in (
        ("output", request),
        ("postrouting", request),
        ("prerouting", early),
        ("input", reply),
    ):
        for table, name, drops in _stops(ruleset, hook, packet):
            return f"{min(drops, default=f'the policy of chain {name}')} in table {table}"
    return None


def _stops(ruleset: str, hook: str, packet: Mapping[str, str]) -> Iterator[tuple[str, str, set[str]]]:
    """Each table and base chain that the packet cannot pass, and the rules that may drop it."""
    try:
        items = json.loads(ruleset)["nftables"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise DeviceError("nft printed something other than its JSON") from None
    tables: dict[tuple[str, str], dict[str, list[Any]]] = {}
    for rule in (item["rule"] for item in items if "expr" in item.get("rule", ())):
        chains = tables.setdefault((rule["family"], rule["table"]), {})
        chains.setdefault(rule["chain"], []).append(rule["expr"])
    for item in items:
        match item.get("chain"):
            case {"family": "ip" | "inet" as family, "table": table, "name": name, "hook": at} if at == hook:
                ends = _ends(tables.get((family, table), {}), name, packet, 0)
                lets_through = "accept" in ends or (
                    "return" in ends and item["chain"].get("policy") != "drop"
                )
                if table != "airlease" and not lets_through:
                    yield f"{family} {table}", name, ends - {"return"}


def _ends(chains: Chains, name: str, packet: Mapping[str, str], depth: int) -> set[str]:
    """How the packet may leave this chain: by accept, by return, or dropped by the rule that is named."""
    ends: set[str] = set()
    for number, rule in enumerate(chains.get(name, ()), 1):
        tests = [_holds(step, packet) for step in rule[:-1]]
        if not rule or False in tests:
            continue
        verdicts = _verdicts(rule[-1], chains, packet, depth)
        ends |= {
            f"rule {number} of chain {name}" if end == "drop" else end for end in verdicts - {"continue"}
        }
        if None not in tests and "continue" not in verdicts:
            return ends
    return ends | {"return"}


def _verdicts(step: dict[str, Any], chains: Chains, packet: Mapping[str, str], depth: int) -> set[str]:
    ((kind, detail),) = step.items()
    if kind in ("accept", "drop", "return", "reject"):
        return {"drop" if kind == "reject" else kind}
    if kind in ("jump", "goto") and depth < _DEEPEST:
        ends = _ends(chains, detail["target"], packet, depth + 1)
        return {"continue" if end == "return" and kind == "jump" else end for end in ends}
    match step:
        case {"vmap": {"key": key, "data": {"set": list(entries)}}}:
            fits = [(_equals(key, value, packet), verdict) for value, verdict in entries]
            taken = (_verdicts(verdict, chains, packet, depth) for fit, verdict in fits if fit is not False)
            return set[str]().union(*taken, () if any(fit for fit, _ in fits) else ["continue"])
    return {"continue"} if kind in ("counter", "log", "mangle", "match", "flow") else {"accept", "continue"}


def _holds(step: dict[str, Any], packet: Mapping[str, str]) -> bool | None:
    match step:
        case {"match": {"op": "==" | "in" | "!=" as op, "left": left, "right": right}}:
            equal = _equals(left, right, packet)
            return None if equal is None else equal != (op == "!=")
    return True if step.keys() & {"counter", "log"} else None


def _equals(left: Any, right: Any, packet: Mapping[str, str]) -> bool | None:
    match left:
        case {"meta": {"key": key}} | {"ct": {"key": key}} if key in packet:
            names = right.get("set") if isinstance(right, dict) else right
            names = names if isinstance(names, list) else [names]
            if all(isinstance(name, str) and name[:1] != "@" for name in names):
                own = packet[key]
                return any(own.startswith(n[:-1]) if n.endswith("*") else own == n for n in names)
        case {"payload": {"protocol": "ip", "field": key}} if key in packet:
            return _covers(right, ipaddress.ip_address(packet[key]))
    return None


def _covers(value: Any, address: Any) -> bool | None:
    match value:
        case {"set": list(members)}:
            found = {_covers(member, address) for member in members}
            return True if True in found else None if None in found else False
        case {"prefix": {"addr": str(start), "len": int(length)}}:
            return address in ipaddress.ip_network((start, length), strict=False)
        case {"range": [str(first), str(last)]}:
            return bool(ipaddress.ip_address(first) <= address <= ipaddress.ip_address(last))
        case str(text) if text[:1] != "@":
            return text == str(address)
    return None
