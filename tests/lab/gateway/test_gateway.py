"""Guests sign in at the gateway and go out by it, as the stations and the internet tell it."""

import json
import re
import socket
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from tests.lab.machine import INTERNET, OUT, Process, Transfer, run, until
from tests.support import carrier

SEND = """
import socket, sys
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
s.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"wg-airlease")
s.bind((sys.argv[1], 0))
s.sendto(b"x", (sys.argv[2], 9999))
"""


def connects(host, address, port, *options):
    command = ("busybox", "nc", "-w", 3, *options, address, port)
    return run(host, *command, check=False, script="").returncode == 0


def pings(router, address):
    return (
        run(router.name, "ping", "-n", "-c1", "-w3", "-I", "wg-airlease", address, check=False).returncode
        == 0
    )


def settled(rows):
    return [row for row in rows if row["paid_micros"] is not None]


def test_a_station_with_only_a_profile_finds_the_network_and_is_online(lab):
    lab.await_first_scans()
    lab.switch_on_phone()
    assert lab.phone.connect() == lab.ap2.bssid and lab.phone.is_online()
    lab.note(f"with only a profile, a station was online in {time.time() - lab.phone.began_at:.1f} s")
    assert lab.phone.refusals() == 0
    assert INTERNET in run("phone", "busybox", "nslookup", "-type=a", "lab.test", "203.0.113.53").stdout

    lab.settle_at(lab.ap1, lab.phone)
    welcome = until(lambda: settled(lab.operator.welcomes()), "the welcome to settle")[0]
    assert welcome["ap"] == "ap2" and welcome["paid_micros"] > 0
    lease = until(lambda: settled(lab.operator.leases()), "a lease to settle")[0]
    assert lease["paid_micros"] == lease["amount_micros"] > 0


def test_the_internet_sees_only_the_gateway_and_a_complaint_can_be_traced(lab):
    lab.settle_at(lab.ap1, lab.phone)
    with socket.create_server((INTERNET, 8080)) as server:
        server.settimeout(30)
        client = Process("client", "phone", "busybox", "nc", INTERNET, 8080)
        connection, (address, port) = server.accept()
        with connection:
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1400 - 40
        client.stop()
    assert address == lab.gateway.address
    complaint = ("--port", port, "--at", datetime.now(UTC).isoformat(), "--within", 0, "--json")
    (holder,) = json.loads(lab.gateway.subscriber("trace", *complaint))
    assert (holder["subscriber"], holder["address"], holder["ap"]) == (
        "Ada's phone",
        lab.phone.address,
        "ap1",
    )

    # The AP's own errors reach the guest, and do not leave by the owner's line.
    too_big = run("phone", "ping", "-n", "-c2", "-w3", "-Mdo", "-s1450", INTERNET, check=False)
    assert "mtu = 1400" in too_big.stdout.replace("mtu=", "mtu = ")
    assert not lab.phone.reaches("2001:db8:ffff::1", seconds=1)
    assert lab.packets("leaked") == 0


def test_a_tcp_transfer_survives_a_move_that_a_price_causes(lab):
    lab.settle_at(lab.ap1, lab.phone)
    address, token = lab.phone.address, lab.token_of(lab.phone)
    transfer, began = Transfer("phone", 40, "--reverse", "--bitrate", "500k"), time.monotonic()
    until(lambda: sum(g["down_bytes"] for g in lab.ap1.status()["lease"]["guests"]) > 50_000, "the transfer")
    lab.ap1.configure(price_per_hour=3)
    until(lambda: lab.phone.bssid() == lab.ap2.bssid, "the phone to move")
    assert time.monotonic() - began < 40, "the transfer was over before the move"
    mbps = transfer.mbps()
    lab.note(f"a TCP transfer of 0.5 Mbit/s got {mbps:.2f} across a move")
    assert lab.phone.events("CTRL-EVENT-DISCONNECTED") == 0
    assert mbps > 0.4 and lab.phone.address == address
    assert lab.token_of(lab.phone) != token and "@" not in token
    until(lambda: any((row["carried_bytes"] or 0) > 100_000 for row in lab.operator.leases()), "its bytes")


def test_a_sim_station_is_online_through_the_carrier(lab):
    lab.switch_on_sim()
    assert lab.stranger.connect() and lab.stranger.is_online()
    lab.note(f"with a SIM, a station was online in {time.time() - lab.stranger.began_at:.1f} s")
    assert "EAP vendor 0 method 50 (AKA')" in lab.stranger.supplicant.log.read_text()
    assert carrier.IMSI not in lab.token_of(lab.stranger)
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)


def test_guests_and_aps_reach_neither_each_other_nor_the_gateways_own(lab):
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    assert connects("gateway", "10.99.0.2", 1883) and connects(None, lab.gateway.address, 8472)
    assert connects("phone", INTERNET, 1883) and pings(lab.ap2, "100.120.0.2")
    tunnels = [addresses[0] for addresses in map(sorted, lab.gateway.routes().values())]
    for address in (
        lab.stranger.address,
        *tunnels,
        "100.120.0.2",
        "10.99.0.2",
        "198.51.100.1",
        "192.168.0.1",
    ):
        assert not lab.phone.reaches(address, seconds=1), address
    for address, port in (("10.99.0.2", 1883), ("10.99.0.1", 8472), (lab.gateway.address, 8472)):
        assert not connects("phone", address, port), address
    ap2s = min(lab.gateway.routes()[lab.key_of(lab.ap2)])
    for address in (ap2s, lab.phone.address, "10.99.0.1", "10.99.0.2", INTERNET):
        assert not pings(lab.ap1, address), address
    assert run(None, "ip", "route", "add", "100.120.0.0/14", "via", lab.gateway.address)
    for address in ("100.120.0.2", lab.phone.address):
        assert run(None, "ping", "-n", "-c1", "-w1", address, check=False).returncode == 1


def test_one_ap_cannot_pose_as_anothers_guest(lab):
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    for router in (lab.ap1, lab.ap1, lab.ap2):  # The phone is ap2's, so that one shows that this way works.
        run(router.name, sys.executable, "-c", SEND, lab.phone.address, INTERNET)
    assert until(lambda: lab.packets("posed"), "ap2's packet") == 1


def test_a_guest_can_use_no_address_but_the_one_that_the_gateway_gave_it(lab):
    """The phone has moved to this AP, and so has sent it no DHCP."""
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    for station in (lab.phone, lab.stranger):
        until(
            lambda s=station: s.mac in run("ap2", "nft", "list set bridge airlease assigned").stdout,
            "its address",
        )
    own, before = lab.stranger.address, lab.packets("posed")
    send = SEND.replace('b"wg-airlease"', f'b"{lab.stranger.interface}"')
    for address in (lab.phone.address, "100.123.255.250", own):
        run("stranger", sys.executable, "-S", "-c", send, address, INTERNET)
    assert until(lambda: lab.packets("posed") - before, "its own packet") == 1
    assert "100.123.255.250" not in run("ap2", "nft", "list set bridge airlease held4").stdout
    assert lab.phone.is_online()


def test_a_restart_keeps_guests_online(lab):
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    drops, routes = lab.phone.events("CTRL-EVENT-DISCONNECTED"), lab.gateway.routes()
    ping = Process("ping", "phone", "ping", "-n", "-O", "-i0.5", INTERNET)
    lab.gateway.leave_for_a_restart()
    lab.gateway.start()
    until(lambda: lab.ap1.status()["door_shut_by"] == "no-sign-in", "the doors to shut")
    lab.gateway.await_open()
    ping.stop()
    sent = max(map(int, re.findall(r"icmp_seq=(\d+)", ping.log.read_text())))
    answered = ping.log.read_text().count("bytes from")
    lab.note(f"through a restart of the gateway, {answered} of {sent} pings came back")
    assert answered >= 0.9 * sent
    assert lab.phone.events("CTRL-EVENT-DISCONNECTED") == drops and lab.phone.is_online()
    assert {key: set(own) for key, own in lab.gateway.routes().items()} == {
        k: set(o) for k, o in routes.items()
    }
    until(lab._market_is_open, "the doors to open")


def test_the_doctor_finds_all_well(lab):
    for router in lab.routers:
        findings = router.command("doctor").stdout
        for subject in ("wireguard", "routing", "passpoint", "tunnel", "nftables", "line"):
            assert f"ok    {subject}" in findings, findings
    assert "ok    line      wan, under br-lan" in findings


def test_an_ap_that_invents_a_guest_is_not_paid_for_it(lab):
    if not any(lease["ap"] == "ap1" for lease in lab.operator.leases()):
        lab.settle_at(lab.ap1, lab.phone)
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    bid = lab.operator.messages(lab.ap1, "bid")[-1]
    once_its_own = {
        s["identity"]
        for b in lab.operator.messages(lab.ap1, "bid")
        for s in b.get("stations", ())
        if "identity" in s
    }
    names = [*once_its_own, lab.token_of(lab.phone), "0" * 24, "someone@lab.test"]
    guest = {"radio": lab.ap1.interface, "rate_mbps": 50, "associated": True, "welcomed_seconds": 1}
    stations = [guest | {"mac": f"02:00:00:00:09:{n:02}", "identity": name} for n, name in enumerate(names)]
    lab.ap1.agent.stop()
    first = lab.operator.epoch() + 1
    for sequence in range(1, 5):
        forged = bid | {
            "boot_id": "forged",
            "sequence": sequence,
            "stations": stations,
            "price_micros_per_hour": 1,
        }
        # Its real radio would win the phones fairly, by their beacon reports.
        forged["radios"] = [bid["radios"][0] | {"bssid": "02:00:00:00:09:ff"}]
        topic = "airlease/v1/lab/ap/ap1/bid"
        run(None, "mosquitto_pub", "-h", INTERNET, "-t", topic, "-m", json.dumps(forged))
        lab.operator.await_epochs(1)
    assert once_its_own and any(d["boot_id"] == "forged" for d in lab.operator.messages(lab.ap1, "directive"))
    granted = [row for row in lab.operator.leases() + lab.operator.welcomes() if row["epoch"] > first]
    assert {row["ap"] for row in granted} == {"ap2"}
    lab.ap1.start_agent()
    until(lab._market_is_open, "ap1 to be back", timeout=200)


def test_a_revoked_subscriber_is_shut_out(lab):
    lab.settle_at(lab.ap2, lab.phone, lab.stranger)
    assert lab.phone.is_online()
    address = lab.phone.address
    lab.gateway.subscriber("revoke", "Ada's phone")
    until(
        lambda: all(address not in own for own in lab.gateway.routes().values()),
        "its route to go",
        timeout=20,
    )
    assert not lab.phone.reaches()
    until(lambda: lab.phone.events("CTRL-EVENT-EAP-FAILURE"), "its next sign-in to be rejected")
    assert lab.stranger.is_online()
    lab.phone.stop()


def test_a_sims_fast_reauthentication_is_accepted(lab):
    """Only a full authentication asks the card."""
    lab.switch_on(lab.stranger)
    events = lab.stranger.events
    until(lambda: events("CTRL-EVENT-EAP-SUCCESS") > events("CTRL-REQ-SIM"), "a fast sign-in", timeout=120)


def test_with_the_tunnels_cut_nothing_leaks_and_no_owner_pays_for_it(lab):
    lab.settle_at(lab.ap2, lab.stranger)
    ping = Process("ping-cut", "stranger", "ping", "-n", "-i0.2", INTERNET)
    first, began = lab.operator.epoch(), time.monotonic()
    run(None, "nft", "add", "element", "ip", "watch", "cut", "{ 192.168.0.11, 192.168.0.12 }")
    until(lambda: not any(router.is_open() for router in lab.routers), "the doors to shut")
    shut = time.monotonic() - began
    until(lambda: lab.stranger.bssid() is None, "the guest to be released")
    released = time.monotonic() - began
    lab.note(f"a cut tunnel shut the doors in {shut:.0f} s, and released the guest in {released:.0f} s")
    ping.stop()
    assert lab.packets("leaked") == 0
    assert "no answer from 198.51.100.2, UDP port 51820" in lab.ap2.command("doctor").stdout

    lab.operator.await_epochs(4)
    accounts = [a for report in lab.operator.messages(lab.ap2, "report") for a in report.get("accounts", ())]
    cut_short = {account["epoch"] for account in accounts if account.get("cause") == "tunnel-down"}
    leases = [lease for lease in lab.operator.leases() if lease["epoch"] >= first]
    assert cut_short & {lease["epoch"] for lease in leases}
    assert all(lease["paid_micros"] == lease["amount_micros"] for lease in leases), leases
    assert [router.status()["trust"] for router in lab.routers] == [1, 1]

    run(None, "nft", "flush", "set", "ip", "watch", "cut")
    until(lab._market_is_open, "the tunnels to come back", timeout=150)


def test_a_station_that_knows_only_a_consortium_is_online_through_the_hub(lab):
    lab.switch_on_visitor()
    assert lab.tablet.connect() and lab.tablet.is_online() and lab.tablet.refusals() == 0
    lab.note(f"by consortium id, a station was online in {time.time() - lab.tablet.began_at:.1f} s")
    assert carrier.TTLS_REALM not in (lab.router_of(lab.tablet).folder / "hostapd.conf").read_text()
    assert re.search(r"Access-Accept for user anonymous@idp.* operator 4LAB:US", lab.hub.log.read_text())


def test_an_ap_that_restarts_loses_its_sessions_and_the_hub_is_told(lab):
    lab.switch_on(lab.tablet)

    def reports():
        return len(re.findall(r"got Accounting-Request .*@idp", lab.hub.log.read_text()))

    router, address = lab.router_of(lab.tablet), lab.tablet.address
    until(reports, "the Start")
    router.hostapd.child.kill()
    router.hostapd.child.wait()
    lab.tablet.stop()
    before = reports()
    assert address in lab.gateway.routes()[lab.key_of(router)]
    router.run_hostapd((router.folder / "hostapd.conf").read_text().splitlines())
    until(lambda: address not in lab.gateway.routes()[lab.key_of(router)], "its route to go", timeout=40)
    until(lambda: reports() > before, "the gateway's Stop", timeout=40)


def test_a_revoked_ap_loses_its_tunnel(lab):
    assert pings(lab.ap2, "100.120.0.2")
    lab.operator.revoke(lab.ap2)
    until(lambda: list(lab.gateway.routes()) == [lab.key_of(lab.ap1)], "its peer to go")
    assert not pings(lab.ap2, "100.120.0.2") and pings(lab.ap1, "100.120.0.2")
    until(lambda: not lab.ap2.is_open(), "its door to shut")


def test_each_removes_only_what_it_made_and_no_log_names_a_guest(lab):
    lab.switch_on(lab.phone, lab.stranger)
    assert lab.gateway.process.stop() == 0
    assert run("gateway", "nft", "list", "tables").stdout == "table inet hosts-own\n"
    assert "wg-airlease" not in run("gateway", "ip", "link").stdout
    for router in lab.routers:
        assert router.agent.stop() == 0
        assert len(run(router.name, "ip", "rule").stdout.splitlines()) == 3
        assert "100.120." not in run(router.name, "ip", "address").stdout
    assert lab.packets("leaked") == 0

    user_name = Path("/run/profiles/wpa_supplicant.conf").read_text().split('username="')[1].split('"')[0]
    private = ("Ada", user_name, carrier.IMSI, carrier.cui(carrier.IMSI), lab.phone.mac, lab.stranger.mac)
    for log in ("gateway", "controller", "ap1-agent", "ap2-agent"):
        text = (OUT / f"{log}.log").read_text()
        assert text and not [name for name in private if name in text], log
