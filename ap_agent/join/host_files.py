"""The files that make an access point of a Debian machine's spare WiFi interface.

Each is Airlease's own, so that no file of the machine's hostapd, dnsmasq or network is edited.
"""

from pathlib import Path

from ap_agent.config.model import Router
from ap_agent.join import debian
from ap_agent.protocol import Ssid

UNITS = Path("/etc/systemd/system")
HOSTAPD = Path("/etc/airlease/hostapd.conf")
NETWORK_MANAGER = Path("/etc/NetworkManager/conf.d/airlease.conf")
GUEST_NETWORK = "10.77.0.0/24"

# Every AP has the same address and MAC address here, so a station that moves keeps its gateway.
_BRIDGE = """[Unit]
Description=Airlease: the guests' bridge
After=nftables.service
PartOf=nftables.service

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=ip link add {bridge} up address 02:a1:00:00:00:01 type bridge
ExecStart=sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
ExecStopPost=-ip link delete {bridge}
"""
_NAT = """ExecStart=ip address add 10.77.0.1/24 dev {bridge}
ExecStart=nft 'add table ip airlease_nat; \\
  add chain ip airlease_nat out {{ type nat hook postrouting priority srcnat; }}; \\
  add rule ip airlease_nat out ip saddr 10.77.0.0/24 oifname != {bridge} masquerade'
ExecStopPost=-nft delete table ip airlease_nat
"""
_ON_THE_BRIDGE = """[Unit]
Description=Airlease: {description}
Requires=airlease-bridge.service
After=airlease-bridge.service
Before=airlease-agent.service
StartLimitIntervalSec=0

[Service]
Type=forking
ExecStart={command}
Restart=on-failure
RestartSec=5

[Install]
WantedBy=multi-user.target
"""
# Authoritative, because a station that has moved renews a lease that another AP gave it.
_DNSMASQ = """dnsmasq --conf-file=/dev/null --pid-file= --bind-interfaces --interface={bridge} \\
  --except-interface=lo --dhcp-range=10.77.0.10,10.77.0.250,30m --dhcp-authoritative --leasefile-ro"""
_UNMANAGED = "[keyfile]\nunmanaged-devices+=interface-name:{interface};interface-name:{bridge}\n"


def host_files(ssid: Ssid, interface: str, channel: int, router: Router) -> dict[Path, str]:
    bridge, is_routed = router.guest_bridge, ssid.security != "passpoint"
    radio = f"interface={interface}\nhw_mode={'g' if channel <= 14 else 'a'}\nchannel={channel}\nieee80211n=1"
    files = {
        HOSTAPD: debian.hostapd(ssid, interface, router).replace(f"bss={interface}", radio, 1),
        UNITS / "airlease-bridge.service": (_BRIDGE + _NAT * is_routed).format(bridge=bridge),
        UNITS / "airlease-hostapd.service": _ON_THE_BRIDGE.format(
            description="the leased WiFi", command=f"hostapd -B {HOSTAPD}"
        ),
        NETWORK_MANAGER: _UNMANAGED.format(interface=interface, bridge=bridge),
    }
    if is_routed:
        files[UNITS / "airlease-dnsmasq.service"] = _ON_THE_BRIDGE.format(
            description="guests' DHCP and DNS", command=_DNSMASQ.format(bridge=bridge)
        )
    return files
