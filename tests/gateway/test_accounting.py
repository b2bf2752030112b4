"""When a carrier is owed a Stop, on a clock of the test's own."""

from controller.gateway import accounting
from controller.gateway.accounting import LOST_SERVICE, NAS_REBOOT, Accounting, RadiusSession
from controller.gateway.signin import Proof
from tests.support.examples import mac


def sign_in(sessions, session_id, now=0, ap="ap1", token="token", realm="carrier.example.net"):
    ticket = f"ticket-{now}"
    sessions.signed_in(
        RadiusSession(ap, session_id, mac(1), "", token, ticket, Proof(realm, "cui"), now, now + 600, now)
    )
    return sessions.find(ap, session_id, ticket)


def start(sessions, session_id, now=0, **more):
    session = sign_in(sessions, session_id, now, **more)
    assert sessions.report(session, False, {}, now)
    return session


def due(sessions, now):
    sessions.expire(now)
    return [(session.session_id, session.cause) for session in sessions.stops_due.values()]


def test_a_session_that_runs_out_in_silence_is_owed_a_stop_if_it_had_a_start():
    sessions = Accounting()
    start(sessions, "silent")
    sign_in(sessions, "never started")
    sessions.report(start(sessions, "stopped"), True, {}, 10)
    sessions.report(start(sessions, "heard"), False, {}, 590)
    assert due(sessions, 599) == []
    assert due(sessions, 600) == due(sessions, 769) == [("silent", LOST_SERVICE)]
    assert len(due(sessions, 770)) == 2


def test_a_reauthentication_carries_the_session_on():
    sessions = Accounting()
    sessions.report(start(sessions, "1"), False, {"seconds": 540}, 540)
    assert sign_in(sessions, "1", 600).usage == {"seconds": 540}
    assert due(sessions, 1199) == [] and due(sessions, 1200) == [("1", LOST_SERVICE)]


def test_an_id_that_an_ap_gives_to_another_guest_ends_the_firsts_session():
    sessions = Accounting()
    first = start(sessions, "1")
    second = sign_in(sessions, "1", 5, token="another")
    assert list(sessions.stops_due.values()) == [first]
    sessions.stop_sent(first)
    assert sessions.changes == {first.key: None, second.key: second}


def test_sign_ins_with_no_id_join_the_session_that_has_their_class():
    sessions = Accounting()
    for now in (0, 600):
        sign_in(sessions, "unnamed", now)
        session = sessions.find("ap1", "1", f"ticket-{now}")
        assert (session.ticket, session.started) == (f"ticket-{now}", now > 0)
        sessions.report(session, False, {}, now)
    assert sessions.restarted("ap1", "", NAS_REBOOT, 700) == [session]


def test_after_the_aps_stop_only_its_repeats_are_passed_on():
    sessions = Accounting()
    session = start(sessions, "1")
    assert [sessions.report(session, stopped, {}, 9) for stopped in (True, True, False)] == [
        True,
        True,
        False,
    ]


def test_a_gateway_that_was_down_first_gives_the_aps_time_to_speak():
    sessions = Accounting([start(Accounting(), "1")], now=5000)
    assert due(sessions, 5179) == [] and due(sessions, 5180) == [("1", LOST_SERVICE)]


def test_what_is_over_is_forgotten_but_not_a_stop_that_is_owed():
    sessions = Accounting()
    owed, over = start(sessions, "owed"), sign_in(sessions, "over")
    assert due(sessions, 600) == due(sessions, 5000) == [("owed", LOST_SERVICE)]
    assert sessions.changes == {owed.key: owed, over.key: None}
    sessions.stop_sent(owed)
    assert not any(sessions.changes.values())


def test_an_ap_has_only_so_many_sessions(monkeypatch):
    monkeypatch.setattr(accounting, "SESSIONS_AT_AN_AP", 3)
    sessions = Accounting()
    for number in range(10):
        sign_in(sessions, str(number), number)
    assert [session.session_id for session in sessions.changes.values() if session] == ["7", "8", "9"]


def test_another_ap_cannot_misroute_a_guest_by_giving_its_mac_address():
    sessions = Accounting()
    sign_in(sessions, "1")
    sign_in(sessions, "1", 5, ap="ap2", realm="other.example.net")
    assert sessions.last_realm("ap1", mac(1)) == "carrier.example.net"
    assert sessions.last_realm("ap3", mac(1)) == "other.example.net"
