"""Stand-ins for a router's /sys and /proc, and for programs that need hardware."""

import ipaddress
import os
import re
import socket
import sys
from pathlib import Path

import pytest

from ap_agent.network import Network
from tests.support.system import program

RECORDED = Path(__file__).with_name("recorded")
FAULTS = Path(__file__).with_name("faults")
ROUTES = """Iface Destination Gateway Flags RefCnt Use Metric Mask MTU Window IRTT
lte 00000000 0100A8C0 0003 0 0 200 00000000 0 0 0
wan 00000000 0100A8C0 0003 0 0 10 00000000 0 0 0
br-lan 0001A8C0 00000000 0001 0 0 0 00FFFFFF 0 0 0
"""


def put(root, name, content):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(str(content))


def network_in(root, interface="wlan0"):
    put(root, f"sys/class/net/br-airlease/brif/{interface}", "")
    put(root, "proc/net/route", ROUTES)
    return Network("br-airlease", (interface,), root=root)


def stand_in(monkeypatch, folder, name, script, interpreter="/bin/sh"):
    put(folder, f"bin/{name}", f"#!{interpreter}\n{script}\n")
    (folder / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}")


def old_paho():
    """Debian 12's paho-mqtt, which like OpenWrt's is 1.6.1."""
    debian = Path("/usr/lib/python3/dist-packages/paho")
    if not debian.exists():
        program("paho-mqtt 1.6", "python3-paho-mqtt")
    if '"1.6.' not in (debian / "mqtt/__init__.py").read_text():
        pytest.skip("this system's python3-paho-mqtt is not 1.6")
    return debian


def stand_in_ubus(monkeypatch, folder):
    script = Path(__file__).with_name("stock_openwrt.py")
    stand_in(monkeypatch, folder, "ubus", f'exec "{sys.executable}" -S "{script}" "{folder}" "$@"')


def transcript(name):
    """What follows each `$ X` in a file of faults, by X. A repeated command has one output for each bid."""
    outputs = {}
    for part in re.split(r"^\$ ", (FAULTS / name).read_text(), flags=re.MULTILINE)[1:]:
        command, _, output = part.partition("\n")
        outputs.setdefault(command, []).append(output)
    return outputs


def wire(root, ipv4=(), ipv6=(), **devices):
    """Routes as "DEVICE [PREFIX]", each with a gateway and the best first, and devices' files in /sys."""
    rows = {4: [ROUTES.splitlines()[0]], 6: []}
    for version, routes, default in ((4, ipv4, "0.0.0.0/0"), (6, ipv6, "::/0")):
        for metric, route in enumerate(routes):
            device, prefix, *_ = *route.split(), default
            net = ipaddress.ip_network(prefix)
            if version == 4:
                start, mask = (f"{socket.htonl(int(a)):08X}" for a in (net.network_address, net.netmask))
                rows[4].append(f"{device} {start} 01010101 0003 0 0 {metric} {mask} 0 0 0")
            else:
                start = f"{int(net.network_address):032x} {net.prefixlen:02x}"
                rows[6].append(f"{start} {0:032x} 00 fe80{1:028x} {metric:08x} 0 0 00000003 {device}")
    put(root, "proc/net/route", "\n".join(rows[4]))
    put(root, "proc/net/ipv6_route", "\n".join(rows[6]))
    for device, files in devices.items():
        for name, content in files.items():
            put(root, f"sys/class/net/{device}/{name}", content)
    return Network("br-airlease", ("wlan0",), root=root)


def pppoe_on(root, *ports):
    sessions = "".join(f"0000010{n} 02:00:00:00:00:09 {port}\n" for n, port in enumerate(ports))
    put(root, "proc/net/pppoe", f"Id       Address              Device\n{sessions}")
