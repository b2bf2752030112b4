"""Addresses, sessions and tallies, on made-up time."""

import pytest

from controller.gateway.addresses import PORT_BLOCKS, block_of, ports_of
from controller.gateway.register import ADDRESS_KEPT_SECONDS, PEER_KEPT_SECONDS
from controller.gateway.settings import TunnelSettings
from controller.gateway.signin import UnavailableError
from controller.gateway.tallies import Tallies
from controller.messaging.tunnels import Peer, SignIn, Stay
from tests.gateway.examples import LAYOUT, customer, key, register, sign_in


def test_a_guest_takes_its_address_to_the_next_ap_and_is_known_by_another_token():
    book = register()
    first = sign_in(book, 1, "ap1")
    book.take_changes()
    second = sign_in(book, 1, "ap2", now=10)
    assert second.address == first.address and second.token != first.token
    assert (first.ended, first.until, book.guests_of("ap1"), book.guests_of("ap2")) == (
        True,
        10,
        [],
        [second],
    )
    assert (book.changes.aps, book.changes.news) == ({"ap1", "ap2"}, [SignIn(customer(1), "ap2")])
    assert book.session_of("ap2", first.token) is None


def test_authenticating_again_lengthens_the_session_and_moves_no_route():
    book = register()
    session = sign_in(book, 1, "ap1")
    book.take_changes()
    assert sign_in(book, 1, "ap1", now=600) is session and not book.changes.aps
    book.expire(1259)
    assert not session.ended
    book.expire(2000)
    assert (session.ended, session.until) == (True, 1260)


def test_a_forged_mac_address_takes_nothing_from_a_guest_of_another_ap():
    book = register()
    victim, poser = sign_in(book, 1, "ap1"), sign_in(book, 2, "ap2", station=1)
    assert poser.address != victim.address and not victim.ended


def test_an_address_waits_for_its_guest_and_is_then_free():
    book = register(4)
    sessions = [sign_in(book, n, f"ap{n % 4 + 1}") for n in range(len(LAYOUT.guests))]
    assert {session.address for session in sessions} == set(LAYOUT.guests)
    book.sign_out(sessions[0], 1)
    with pytest.raises(UnavailableError, match="no address left"):
        sign_in(book, 5000, "ap1", now=2)
    assert sign_in(book, 0, "ap2", now=3).address == sessions[0].address
    book.expire(1000)
    book.expire(1000 + ADDRESS_KEPT_SECONDS)
    assert book.guest_pool.share_held() == 0


def test_the_first_guests_each_have_source_ports_of_their_own():
    book = register()
    blocks = {sign_in(book, n, "ap1").address % PORT_BLOCKS for n in range(PORT_BLOCKS)}
    assert len(blocks) == PORT_BLOCKS and max(ports_of(max(blocks))) < 65_536
    assert all(block_of(ports_of(block)[end]) == block for block in blocks for end in (0, -1))


def test_an_ap_may_change_its_key_but_not_take_anothers():
    book = register()
    address, guest = book.links["ap1"].address, sign_in(book, 1, "ap1")
    book.enter(Peer("ap1", key(2)), 1)
    book.enter(Peer("ap3", key(2)), 1)
    assert {ap: link.key for ap, link in book.links.items()} == {"ap1": key(1), "ap2": key(2)}
    book.enter(Peer("ap1", key(9)), 2)
    assert (book.links["ap1"].address, book.changes.dropped_keys, guest.ended) == (address, {key(1)}, False)


def test_a_revoked_or_long_absent_ap_loses_its_tunnel_and_its_guests():
    book = register(3)
    guest, address = sign_in(book, 1, "ap1"), book.links["ap1"].address
    book.enter(Peer("ap1", revoked=True), 5)
    assert guest.ended and book.ap_at(address) is None
    with pytest.raises(UnavailableError):
        sign_in(book, 1, "ap1")
    book.enter(Peer("ap3", key(3)), 5)
    book.expire(PEER_KEPT_SECONDS)
    assert list(book.links) == ["ap3"] and book.changes.dropped_keys == {key(1), key(2)}


def test_the_bytes_of_a_guest_who_moved_are_shared_out_by_time():
    book = register()
    address = sign_in(book, 1, "ap1").address
    sign_in(book, 1, "ap2", now=10)
    book.count({address: 3000}, {address: 300}, 30)
    assert book.take_stays("ap1") == (Stay(customer(1), 10, 1000, 100, ended=True),)
    assert book.take_stays("ap2") == (Stay(customer(1), 20, 2000, 200),)
    book.count({}, {}, 60)
    assert (book.take_stays("ap1"), book.take_stays("ap2")) == ((), (Stay(customer(1), 30),))


def test_a_tally_is_whole_only_for_an_epoch_that_the_gateway_saw_all_of():
    book = register()
    tallies = Tallies(book, TunnelSettings(public_host="gateway.example.net"), key(0))
    tallies.faltered(0)

    def is_whole(epoch):
        return tallies.answer(["ap1"], epoch, 30 * epoch)[0].whole

    assert [is_whole(epoch) for epoch in (0, 1, 2, 3, 5, 6)] == [False, False, True, True, False, True]
    tallies.faltered(205)
    assert [is_whole(epoch) for epoch in (7, 8, 9)] == [False, False, True]

    tallies.heard_from([book.links["ap2"].address])
    one, two, keyless = tallies.answer(["ap1", "ap2", "ap3"], 10, 300)
    assert (one.linked, two.linked, keyless.linked, keyless.tunnel) == (False, True, False, None)
    assert (two.tunnel.address, two.tunnel.key) == ("100.120.0.17", key(0))
