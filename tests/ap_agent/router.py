"""Stand-ins for a router's /sys and /proc, and for programs that need hardware."""

import os
import sys
from pathlib import Path

from ap_agent.network import Network

RECORDED = Path(__file__).with_name("recorded")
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


def stand_in_ubus(monkeypatch, folder):
    script = Path(__file__).with_name("stock_openwrt.py")
    stand_in(monkeypatch, folder, "ubus", f'exec "{sys.executable}" -S "{script}" "{folder}" "$@"')
