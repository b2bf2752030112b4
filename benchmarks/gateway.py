"""A city's gateway: `python -m benchmarks.gateway`, as root. It runs in a network namespace of its own.

The gateway, nftables, FreeRADIUS and Mosquitto are real. Sign-ins are put to the gateway as FreeRADIUS puts
them, so EAP's own cost is left out. On a kernel without WireGuard, wireguard-go stands in for it.
"""

import asyncio
import base64
import hashlib
import json
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from ipaddress import IPv4Network
from pathlib import Path

import psutil

from benchmarks.figures import report
from controller.gateway.kernel import ALIAS
from controller.messaging.messages import in_parts, zone_topic
from tests.support.processes import Client
from tests.support.servers import Mosquitto
from tests.support.system import BIN, wait_for

APS, GUESTS, RATE, EPOCH, EPOCHS = 10_000, 30_000, 200, 30, 3
REALM, INTERFACE = "carrier.example.net", "wg-bench"
SETTINGS = f"""
state_folder = "state"
tunnel = {{{{ public_host = "gateway.example.net", interface = "{INTERFACE}" }}}}
guests = {{{{ dns = ["192.0.2.53"], session_seconds = 3600 }}}}
passpoint = {{{{ realm = "wifi.example.net" }}}}
carriers = [{{{{ realms = ["{REALM}"], host = "127.0.0.1", secret = "unused" }}}}]
broker = {{{{ port = {{port}} }}}}
"""


def sh(*command, script=""):
    return subprocess.run(command, input=script, check=True, capture_output=True, text=True).stdout


def prepare_network(stack):
    sh("ip", "link", "set", "lo", "up")
    Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
    try:
        sh("ip", "link", "add", INTERFACE, "type", "wireguard")
    except subprocess.CalledProcessError:
        print("This kernel has no WireGuard, so wireguard-go stands in. Its memory is not counted.")
        start(stack, "wireguard-go", "--foreground", INTERFACE, stderr=subprocess.DEVNULL)
        wait_for(lambda: INTERFACE in sh("wg", "show", "interfaces"), "wireguard-go")
    sh("ip", "link", "set", INTERFACE, "alias", ALIAS)


def start(stack, *command, **options):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
    stack.callback(process.wait)
    stack.callback(process.terminate)
    return process


class Rosters:
    """Plays the controller."""

    def __init__(self, port):
        self._client, self._epoch = Client(port, zone_topic("default", "gateway")), 0
        keys = (base64.b64encode(hashlib.sha256(b"%d" % n).digest()).decode() for n in range(APS))
        self._peers = [json.dumps({"ap": f"ap{n}", "key": key}).encode() for n, key in enumerate(keys)]
        self.close = self._client.close

    def exchange(self):
        """The seconds from a roster to the last of its tallies, and those as they came."""
        self._epoch, began = self._epoch + 1, time.monotonic()
        self._client.received.clear()
        for payload in in_parts({"epoch": self._epoch}, "tunnels", self._peers):
            self._client.publish(zone_topic("default", "tunnels"), payload)
        last = b'"ap":"ap%d"' % (APS - 1)

        def answers():
            return [payload for _, payload in list(self._client.received) if payload.startswith(b'{"epoch"')]

        wait_for(lambda: any(last in payload for payload in answers()[-1:]), "the tallies", timeout=300)
        return time.monotonic() - began, answers()


class Asker:
    """Plays FreeRADIUS."""

    def __init__(self, folder, addresses):
        config = (folder / "state/radius/radiusd.conf").read_text()
        self._port, self._secret = re.search(r"http://127\.0\.0\.1:(\d+)/(\w+)", config).groups()
        self._addresses, self._idle = addresses, []

    async def sign_in(self, guest, ap):
        form = {
            "name": f"anonymous@{REALM}",
            "cui": f"subscriber {guest}",
            "mac": f"02{guest:010x}",
            "returned": "",
            "classes": "",
            "packet": os.urandom(8).hex(),
        }
        body = (
            "&".join(f"{k}={v.encode().hex()}" for k, v in form.items()) + f"&address={self._addresses[ap]}"
        )
        reader, writer = (
            self._idle.pop() if self._idle else await asyncio.open_connection("127.0.0.1", self._port)
        )
        head = f"POST /{self._secret}/admit HTTP/1.1\r\nHost: gateway\r\nContent-Length: {len(body)}\r\n\r\n"
        writer.write((head + body).encode())
        answer = await reader.readuntil(b"\r\n\r\n")
        assert answer.startswith(b"HTTP/1.1 200"), answer
        await reader.readexactly(int(re.search(rb"content-length: (\d+)", answer)[1]))
        self._idle.insert(0, (reader, writer))

    async def fill(self):
        async def work(guests):
            for guest in guests:
                await self.sign_in(guest, guest % APS)

        self._idle = []
        await asyncio.gather(*(work(range(n, GUESTS, 64)) for n in range(64)))

    async def move(self, seconds):
        """Each is a move to another AP, begun on time whatever became of the last. Returns their delays."""
        rng, began, self._idle = random.Random(1), time.monotonic(), []

        async def one(due):
            await self.sign_in(rng.randrange(GUESTS), rng.randrange(APS))
            return time.monotonic() - due

        tasks, due = [], began
        while (due := due + rng.expovariate(RATE)) < began + seconds:
            await asyncio.sleep(due - time.monotonic())
            tasks.append(asyncio.create_task(one(due)))
        return sorted(await asyncio.gather(*tasks))


def fill_counters(addresses):
    """As if every guest had sent and received, and every AP had probed."""
    routes = re.findall(r"(\S+)/32", sh("wg", "show", INTERFACE, "allowed-ips"))
    guests = set(routes) - set(addresses)
    assert len(guests) == GUESTS and all(
        IPv4Network(a).subnet_of(IPv4Network("100.120.0.0/14")) for a in guests
    )
    for name, own in (("sent", guests), ("received", guests), ("probes", addresses)):
        entries = ", ".join(f"{address} counter packets 1000 bytes 1000000" for address in own)
        sh("nft", "-f", "-", script=f"add element inet airlease-gateway-{INTERFACE} {name} {{ {entries} }}")


class PeakMemory(threading.Thread):
    """Of a process and all its children together, sampled."""

    def __init__(self, pid):
        super().__init__(daemon=True)
        self._process, self.mb = psutil.Process(pid), 0.0
        self.start()

    def run(self):
        while self._process.is_running():
            with suppress(psutil.Error, OSError):
                tasks = Path(f"/proc/{self._process.pid}/task").glob("*/children")
                children = [psutil.Process(int(pid)) for task in tasks for pid in task.read_text().split()]
                # Until it has exec'd, a child is its parent's memory over again.
                family = [
                    self._process,
                    *(c for c in children if c.name() in ("freeradius", "nft", "wg", "ip")),
                ]
                self.mb = max(self.mb, sum(process.memory_info().rss for process in family) / 1e6)
            time.sleep(0.05)


def measure(stack, folder):
    prepare_network(stack)
    broker = Mosquitto(folder)
    stack.callback(broker.stop)
    (config := folder / "gateway.toml").write_text(SETTINGS.format(port=broker.port))
    log = folder / "gateway.log"
    gateway = start(
        stack, BIN / "airlease", "gateway", "-c", config, stderr=stack.enter_context(log.open("w"))
    )
    memory = PeakMemory(gateway.pid)
    wait_for(lambda: all(e in log.read_text() for e in ("door_opened", "broker_connected")), "the gateway")
    rosters = Rosters(broker.port)
    stack.callback(rosters.close)

    seconds, answers = rosters.exchange()
    report(f"making {APS:,} peers", seconds, "s")
    addresses = [
        tally["tunnel"]["address"] for payload in answers for tally in json.loads(payload)["tallies"]
    ]
    asker, began = Asker(folder, addresses), time.monotonic()
    asyncio.run(asker.fill())
    report(f"signing {GUESTS:,} guests in, 64 at a time", GUESTS / (time.monotonic() - began), "a second")
    fill_counters(addresses)

    collections = []

    async def under_load():
        moves = asyncio.create_task(asker.move(EPOCH * EPOCHS))
        for _ in range(EPOCHS):
            collected, _ = await asyncio.gather(asyncio.to_thread(rosters.exchange), asyncio.sleep(EPOCH))
            collections.append(collected)
        return await moves

    delays = asyncio.run(under_load())
    stays = [
        g for part in collections[0][1] for t in json.loads(part)["tallies"] for g in t.get("guests", ())
    ]
    assert abs(sum(stay.get("down_bytes", 0) for stay in stays) - GUESTS * 10**6) < GUESTS
    assert "gateway_fault" not in log.read_text()
    report("sign-ins decided", len(delays) / EPOCH / EPOCHS, "a second")
    report("a sign-in, median", 1000 * delays[len(delays) // 2], "ms")
    report("a sign-in, worst", 1000 * delays[-1], "ms")
    return [
        report("a sign-in, 99th percentile", 1000 * delays[int(0.99 * len(delays))], "ms", most=100),
        report("from a roster to its last tally, worst", max(s for s, _ in collections), "s", most=EPOCH / 3),
        report("peak memory, with FreeRADIUS and nft", memory.mb, "MB", most=300),
    ]


if __name__ == "__main__":
    if sys.argv[1:] != ["--inside"]:
        if os.geteuid():
            sys.exit("This benchmark needs root, to make a network namespace.")
        os.execvp("unshare", ["unshare", "--net", sys.executable, "-m", "benchmarks.gateway", "--inside"])
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        held = measure(running, Path(scratch))
    sys.exit(not all(held))
