"""The gateway's rules in real nftables. Guests, gateway and internet each have a network namespace."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import closing
from ipaddress import IPv4Address

import pytest

from controller.gateway import rules
from controller.gateway.addresses import text
from controller.gateway.settings import load_gateway_settings
from controller.gateway.store import Store
from controller.gateway.trace import holders
from tests.gateway.test_access import running
from tests.gateway.test_trace import TWO, crowd, named, settings, trace
from tests.support.system import program

# A veth pair stands in for WireGuard, which the rules know only by its interface's name.
CONNECT = """
import ctypes, json, os, socket, subprocess, sys
libc, (ruleset, guests) = ctypes.CDLL(None), json.load(sys.stdin)

def apart():
    assert libc.unshare(0x40000000) == 0
    return os.open("/proc/self/ns/net", os.O_RDONLY)

def run(namespace, script, stdin=""):
    assert libc.setns(namespace, 0) == 0
    subprocess.run(["sh", "-ec", f"PATH=$PATH:/usr/sbin; {script}"], input=stdin, text=True, check=True)

phones, gateway, internet = apart(), apart(), apart()
at = f"/proc/{os.getpid()}/fd"
run(gateway, f'''ip link add wg-airlease type veth peer name eth0 netns {at}/{phones}
    ip link add wan type veth peer name eth0 netns {at}/{internet}
    ip address add 100.120.0.2/14 dev wg-airlease; ip link set wg-airlease up
    ip address add 203.0.113.1/30 dev wan; ip link set wan up; ip route add default via 203.0.113.2
    sysctl -qw net.ipv4.ip_forward=1; nft -f -''', ruleset)
run(internet, '''ip link set eth0 up; ip address add 203.0.113.2/30 dev eth0
    ip route add default via 203.0.113.1''')
tcp, udp = socket.create_server(("", 80)), socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("", 80))
run(phones, "ip link set eth0 up; ip -batch -; ip route add default via 100.120.0.2",
    "".join(f"address add {guest}/14 dev eth0\\n" for guest in guests))
seen = {}
for guest in guests:
    for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
        with socket.socket(type=kind) as phone:
            for end in (phone, tcp, udp):
                end.settimeout(20)
            phone.bind((guest, 40000))
            phone.connect(("203.0.113.2", 80))
            phone.send(b"hello")
            source = tcp.accept()[1] if kind == socket.SOCK_STREAM else udp.recvfrom(9)[1]
            seen.setdefault(guest, []).append(source)
print(json.dumps(seen))
"""


@pytest.mark.parametrize(("lines", "public"), [("", {"203.0.113.1"}), (TWO, {"203.0.113.8", "203.0.113.9"})])
def test_what_the_internet_sees_of_each_of_500_guests_names_that_guest(tmp_path, lines, public):
    program("nft", "nftables"), program("ip", "iproute2")
    apart = [program("unshare", "util-linux"), "--net", *["--map-root-user"] * bool(lines)]
    if subprocess.run([*apart, "true"]).returncode:
        pytest.skip("needs a network namespace, and root to masquerade")

    async def sign_in():
        async with running(tmp_path, settings(lines)) as (access, *_):
            return await crowd(access, range(500))

    sessions = {text(session.address): session for session in asyncio.run(sign_in()).values()}
    loaded = load_gateway_settings(tmp_path / "gateway.toml")
    given = json.dumps([rules.install(loaded, []), list(sessions)])
    seen = json.loads(
        subprocess.check_output([*apart, sys.executable, "-c", CONNECT], input=given, text=True)
    )

    assert {address for sources in seen.values() for address, _ in sources} == public
    with closing(Store(loaded.state_folder)) as store:
        for guest, session in sessions.items():
            for address, port in seen[guest]:
                found = holders(store, loaded, session.began, time.time(), int(IPv4Address(address)), port)
                assert [each.customer for each in found] == [session.customer]
    address, port = seen[guest][0]
    assert named(trace(tmp_path, "--address", f"{address}:{port}")) == [session.proof.subscriber]
