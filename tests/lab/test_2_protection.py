"""What guests cannot do to the owner."""

import re
import subprocess

from tests.lab.machine import INTERNET, INTERNET_V6, Process, Transfer, inside, run, until
from tests.lab.parts import DOWN_MBPS

CONNECT = "exec 3<>/dev/tcp/{}/8080"


def test_guests_reach_the_internet_dhcp_and_dns_and_nothing_else(lab):
    phone, tablet, owner = lab.phone, lab.tablet, lab.owner
    lab.serve(lab.ap1, phone, tablet)
    assert phone.reaches(INTERNET_V6, 30)
    assert phone.address.startswith("10.77.0.")
    for gateway in ("10.77.0.1", "fd77::1"):
        assert INTERNET in run("phone", "busybox", "nslookup", "-type=a", "lab.test", gateway).stdout

    home = [owner.address, owner.address_v6]
    router = ["10.77.0.1", "fd77::1", "192.168.1.1", "fd10::1", "192.168.0.11"]
    modem = ["192.168.0.1", "2001:db8:1::1"]
    guests = [tablet.address, tablet.address_v6]
    # First show that each one answers somebody, or its silence would prove nothing.
    assert answering("owner", router + modem, 20) == router + modem
    assert answering("ap1", home, 20) == home
    assert tablet.reaches(INTERNET_V6, 30)
    assert answering("phone", home + router + modem + guests, 4) == []
    assert answering("owner", guests, 4) == []

    admin_page = Process("admin-page", "ap1", "busybox", "httpd", "-f", "-p", 8080, "-h", "/run/tmp")
    until(lambda: opens("owner", "10.77.0.1") and opens("owner", "fd77::1"), "the router's own page")
    assert not opens("phone", "10.77.0.1") and not opens("phone", "fd77::1")
    admin_page.stop()

    # Nor can one guest reach the other by way of the router.
    run("phone", "ip", "route", "add", tablet.address, "via", "10.77.0.1")
    assert not phone.reaches(tablet.address)


def answering(host, addresses, seconds):
    command = ("ping", "-n", "-c1", f"-w{seconds}")
    pings = {a: subprocess.Popen(inside(host, *command, a), stdout=subprocess.DEVNULL) for a in addresses}
    return [address for address, ping in pings.items() if ping.wait() == 0]


def opens(host, address):
    return run(host, "timeout", 4, "bash", "-c", CONNECT.format(address), check=False).returncode == 0


def test_a_guest_cannot_use_anothers_address(lab):
    lab.serve(lab.ap1, lab.phone, lab.tablet)
    phone, tablet = lab.phone, lab.tablet
    stolen, unused = (phone.address, phone.address_v6), ("10.77.0.250", "fd77::250")
    counter = "type filter hook forward priority 0; meta length { 328, 348 } iifname br-airlease counter;"
    run("ap1", "nft", f"table inet watch {{ chain c {{ {counter} }}; }}")

    def send_from(addresses):
        """How many of the tablet's pings the router has forwarded by now."""
        for address, target in zip(addresses, (INTERNET, INTERNET_V6), strict=True):
            run("tablet", "ip", "address", "add", address, "dev", tablet.interface)
            if ":" not in address:
                run(
                    "tablet",
                    "busybox",
                    "arping",
                    "-U",
                    "-c1",
                    "-w1",
                    "-I",
                    tablet.interface,
                    address,
                    check=False,
                )
            run("tablet", "ping", "-n", "-c1", "-W2", "-s300", "-I", address, target, check=False)
            run("tablet", "ip", "address", "del", address, "dev", tablet.interface)
        return int(re.search(r"packets (\d+)", run("ap1", "nft", "list", "table", "inet", "watch").stdout)[1])

    assert phone.is_online() and phone.reaches(INTERNET_V6, 30)
    assert tablet.is_online() and tablet.reaches(INTERNET_V6, 30)
    assert send_from(stolen) == 0
    assert phone.mac in run("ap1", "ip", "neighbour", "show", phone.address).stdout
    assert send_from(unused) == 2
    assert phone.is_online() and phone.reaches(INTERNET_V6, 30)
    run("ap1", "nft", "delete", "table", "inet", "watch")


def holders(router):
    return run(router.name, "nft", "list", "table", "bridge", "airlease").stdout


def frames_by_tid(interface, station):
    dump = run("ap1", "iw", "dev", interface, "station", "dump", "-v").stdout
    table = dump.partition(station.mac)[2].partition("MSDU:")[2]
    rows = re.findall(r"^\s+(\d+)\s+(\d+)\s+(\d+)\s", table, flags=re.MULTILINE)
    assert rows, dump
    return {int(tid): (int(received), int(sent)) for tid, received, sent in rows[:8]}


def test_guests_are_in_the_background_class_both_ways_and_the_owner_is_not(lab):
    """Their router has OpenWrt's QoS map, which gives CS1 best effort."""
    lab.serve(lab.ap1, lab.phone, lab.tablet)
    for interface, station, tid in ((lab.ap1.interface, lab.phone, 1), ("home0", lab.owner, 0)):
        before = frames_by_tid(interface, station)
        run(station.name, "ping", "-n", "-c20", "-i0.05", "-w20", INTERNET)
        after = frames_by_tid(interface, station)
        for way in (0, 1):
            assert [t for t in after if after[t][way] - before[t][way] >= 20] == [tid], (before, after)


def beside_reference(lab, way, *options):
    """A busy host slows every shaper, so the guest is judged by a flow that runs at the same time."""
    flows = [Transfer(host, 15, "--omit", 2, *options) for host in ("phone", "reference")]
    guest, reference = (flow.mbps() for flow in flows)
    lab.note(
        f"a guest with a lease of 1.5 Mbit/s got {guest:.2f} {way}, and the reference flow {reference:.2f}"
    )
    assert 0.9 * reference <= guest <= 1.65 and reference > 0.75
    return guest


def test_a_guest_gets_the_leased_rate_both_ways(lab):
    lab.serve(lab.ap1, lab.phone, mbps=1.5)
    until(lambda: f" . {lab.tablet.mac}" not in holders(lab.ap1), "the tablet's addresses to be freed")
    assert f"{lab.phone.address} . {lab.phone.mac}" in holders(lab.ap1)
    for host, device in ((None, "reference"), ("reference", "wan")):
        run(host, "tc", "qdisc", "replace", "dev", device, "root", "cake", "bandwidth", "1500kbit")
    down, up = (
        beside_reference(lab, way, *options) for way, options in (("down", ["--reverse"]), ("up", []))
    )

    def counted(key):
        reports = lab.operator.messages(lab.ap1, "report")
        accounts = {a["epoch"]: a for report in reports for a in report.get("accounts", ())}
        return sum(guest.get(key, 0) for account in accounts.values() for guest in account["guests"])

    until(
        lambda: counted("down_bytes") > down * 10e6 / 8 and counted("up_bytes") > up * 10e6 / 8, "the bytes"
    )


def test_a_pause_releases_guests_at_once(lab):
    lab.serve(lab.ap1, lab.phone)
    assert "connected" in lab.ap1.command("status").stdout
    assert lab.ap1.command("pause").returncode == 0
    assert not lab.ap1.admits(lab.phone)
    until(lambda: lab.phone.bssid() != lab.ap1.bssid, "the phone to be released", timeout=10)
    until(
        lambda: lab.operator.messages(lab.ap1, "bid")[-1]["capacity_mbps"] == 0, "the offer to be withdrawn"
    )
    assert lab.ap1.command("resume").returncode == 0
    until(lambda: lab.operator.messages(lab.ap1, "bid")[-1]["capacity_mbps"] > 0, "the offer to return")


def test_nothing_is_offered_while_flows_are_offloaded(lab):
    assert lab.ap2.command("doctor").returncode == 0
    flowtable = "inet router fast"
    run("ap2", "nft", f"add flowtable {flowtable} {{ hook ingress priority 0; devices = {{ wan }}; }}")
    until(
        lambda: lab.operator.messages(lab.ap2, "bid")[-1]["capacity_mbps"] == 0, "the offer to be withdrawn"
    )
    assert "FAIL  offload" in lab.ap2.command("doctor").stdout
    run("ap2", "nft", f"delete flowtable {flowtable}")
    until(lambda: lab.operator.messages(lab.ap2, "bid")[-1]["capacity_mbps"] > 0, "the offer to return")


def test_the_owner_keeps_the_line_while_guests_saturate_it(lab):
    lab.serve(lab.ap1, lab.phone, mbps=4)
    guest = Transfer("phone", 90, "--reverse", "--parallel", 4)
    until(lambda: lab.ap1.status()["lease"]["guests"][0]["down_bytes"] > 1e6, "the guest's download")
    shared = Transfer("owner", 30, "--reverse").mbps()
    guest.abandon()
    most = DOWN_MBPS * 1448 / 1514  # TCP's payload in an Ethernet frame, which is what the line counts.
    lab.note(
        f"against four guest downloads the owner got {shared:.2f} Mbit/s, {shared / most:.0%} of the line"
    )
    assert shared >= 0.9 * most
