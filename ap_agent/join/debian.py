"""Joining beside an owner's own hostapd. The agent writes its settings, and prints what else to change."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from ap_agent.config import model
from ap_agent.config.syntax import ConfigError, decode
from ap_agent.flash import write_whole
from ap_agent.protocol import RADIUS_SECRET, Ssid

INTERFACES = ("lease0",)


def set_up(ssid: Ssid, answers: Mapping[str, object], router: model.Router, file: Path) -> str:
    """Returns what the owner has to do next."""
    interfaces = router.interfaces or INTERFACES
    changes = {**answers, **({} if router.interfaces else {"interfaces": interfaces})}
    file.parent.mkdir(parents=True, exist_ok=True)
    write_whole(file, new_settings(ssid, changes, file))
    bridge = router.guest_bridge
    parts = {
        f"Add to hostapd's file for the radio of {name}": hostapd(ssid, name, router) for name in interfaces
    }
    if ssid.security == "passpoint":
        parts["Write /etc/network/interfaces.d/airlease"] = _BARE_BRIDGE.format(bridge=bridge)
    else:
        parts["Write /etc/network/interfaces.d/airlease"] = _ROUTED_BRIDGE.format(bridge=bridge)
        parts["Write /etc/dnsmasq.d/airlease"] = _DNSMASQ.format(bridge=bridge)
    services = "hostapd" if ssid.security == "passpoint" else "dnsmasq hostapd"
    # An agent that already runs must read the new settings too.
    parts["Run"] = (
        f"ifup {bridge}\nsystemctl enable airlease-agent\nsystemctl restart {services} airlease-agent\n"
    )
    steps = "\n".join(f"## {title}:\n{text}" for title, text in parts.items())
    return f"Wrote {file}.\n\n{steps}\n## Then run `airlease-agent doctor` again. For now it finds:"


def new_settings(ssid: Ssid, changes: Mapping[str, object], file: Path) -> str:
    """What the file is to hold, with these changes and those that the SSID calls for."""
    by_ssid = {
        "tunnel": ssid.security == "passpoint",
        "recognise": "mac" if ssid.security == "psk" else "identity",
    }
    return with_settings(decode(file.read_bytes()) if file.exists() else "", {**changes, **by_ssid})


def with_settings(text: str, changes: Mapping[str, object]) -> str:
    """The owner's TOML with these settings in it, and every other line as it was."""
    for name, value in changes.items():
        line = f"{name} = {json.dumps(value)}"
        key = rf"""^[ \t]*["']?{name.replace("_", "[-_]")}["']?[ \t]*=[^#\n]*?(?=[ \t]*(#|$))"""
        text, found = re.subn(key, line, text, flags=re.MULTILINE | re.IGNORECASE)
        if not found:
            text = f"{text.rstrip()}\n{line}\n".lstrip()
    try:
        model.parse(text.encode())
    except ConfigError:
        raise ConfigError(f"could not change the settings; set {', '.join(changes)} by hand") from None
    return text


def hostapd(ssid: Ssid, interface: str, router: model.Router) -> str:
    lines = [f"bss={interface}", f"ssid={ssid.name}", f"bridge={router.guest_bridge}"]
    lines += [f"ctrl_interface={router.hostapd_folder}", *_LEASED.split()]
    if ssid.security == "psk":
        lines += ["wpa_key_mgmt=WPA-PSK", f"wpa_passphrase={ssid.secret}"]
    elif ssid.security == "radius":
        lines += [*_ENTERPRISE.split(), *_server("auth", ssid.server, 1812, ssid.secret)]
    else:
        lines += [*_ENTERPRISE.split(), *_server("auth", "127.0.0.1", 18120, RADIUS_SECRET)]
        lines += [*_server("acct", "127.0.0.1", 18130, RADIUS_SECRET), *_PASSPOINT.split()]
        lines += [f"domain_name={ssid.realm}", f"nai_realm=0,{ssid.realm},21[2:4][5:7]"]
        lines += [f"anqp_3gpp_cell_net={ssid.carriers}"] if ssid.carriers else []
        lines += [f"roaming_consortium={oi}" for oi in (ssid.roaming_consortiums or "").split(";") if oi]
    return "\n".join(lines) + "\n"


def _server(kind: str, address: str | None, port: int, secret: str | None) -> list[str]:
    parts = {"addr": address, "port": port, "shared_secret": secret}
    return [f"{kind}_server_{name}={value}" for name, value in parts.items()]


# deploy/hostapd-passpoint.conf gives the reason for each.
_LEASED = """wmm_enabled=1 macaddr_acl=1 ap_isolate=1 bss_transition=1 rrm_neighbor_report=1
rrm_beacon_report=1 mbo=1 wpa=2 rsn_pairwise=CCMP ieee80211w=1"""
_ENTERPRISE = "wpa_key_mgmt=WPA-EAP ieee8021x=1 disable_pmksa_caching=1 okc=0"
_PASSPOINT = (
    "own_ip_addr=127.0.0.1 radius_request_cui=1 interworking=1 hs20=1 access_network_type=2 internet=1"
)

_BARE_BRIDGE = """auto {bridge}
iface {bridge} inet manual
    pre-up ip link add {bridge} address 02:a1:00:00:00:01 type bridge
    up sysctl -w net.ipv4.ip_forward=1
    post-down ip link del {bridge}
"""
_ROUTED_BRIDGE = """auto {bridge}
iface {bridge} inet static
    address 10.77.0.1/24
    pre-up ip link add {bridge} address 02:a1:00:00:00:01 type bridge
    up sysctl -w net.ipv4.ip_forward=1
    up nft add table ip airlease_nat
    up nft add chain ip airlease_nat out '{{ type nat hook postrouting priority srcnat; }}'
    up nft add rule ip airlease_nat out ip saddr 10.77.0.0/24 oifname != {bridge} masquerade
    post-down nft delete table ip airlease_nat
    post-down ip link del {bridge}
"""
_DNSMASQ = "dhcp-range=10.77.0.10,10.77.0.250,30m\n"
