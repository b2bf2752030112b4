"""FreeRADIUS's question about an Accounting-Request: whose it is, and what to tell which carrier."""

import time

from controller.gateway.accounting import COUNTERS, NAS_REBOOT, NAS_REQUEST, Accounting, RadiusSession
from controller.gateway.forms import (
    Attributes,
    Form,
    carrier_session_id,
    literal,
    printable,
    sender,
    station_mac,
)
from controller.gateway.realms import Realms
from controller.gateway.signin import Admitter

# Values of Acct-Status-Type.
_START, _STOP, _INTERIM, _ON, _OFF = "1", "2", "3", "7", "8"
_ABOUT_A_SESSION, _RESTARTS = (_START, _STOP, _INTERIM), {_ON: NAS_REBOOT, _OFF: NAS_REQUEST}


class AccountingRequests:
    def __init__(self, access: Admitter, realms: Realms, accounting: Accounting) -> None:
        self._access, self._realms, self._accounting = access, realms, accounting

    async def account(self, form: Form) -> Attributes:
        # By our clock, since a router's is often wrong.
        at = time.time() - min(int(form["delay"] or 0), 86_400)
        if own := self._accounting.stops_due.get(printable(form["ticket"])):
            return self._for_carrier(own, at)
        ap = sender(self._access, form)
        if cause := _RESTARTS.get(form["status"]):
            for ended in self._accounting.restarted(ap, form["called"], cause, at):
                self._access.account(ap, ended.token, ended.ticket, True)
            return {}
        if form["status"] not in _ABOUT_A_SESSION or not (session := self._session(ap, form, at)):
            return {}
        usage = {name: int(form[name]) for name in COUNTERS if form[name]}
        is_news = self._accounting.report(session, form["status"] == _STOP, usage, time.time())
        return self._for_carrier(session, at) if is_news else {}

    def _session(self, ap: str, form: Form, at: float) -> RadiusSession | None:
        """Whose message this is, if the gateway still knows that guest at this AP. A Stop ends it there.

        While a station authenticates again, hostapd gives its outer name and may give its last Class.
        """
        token = printable(form["name"] if form["cui"] in ("", "00") else form["cui"])
        session_id, ticket = (
            carrier_session_id(ap, form["session"] or token.encode().hex()),
            printable(form["ticket"]),
        )
        if session := self._accounting.find(ap, session_id, ticket):
            token, ticket = session.token, session.ticket
        if (proof := self._access.account(ap, token, ticket, form["status"] == _STOP)) is None:
            return None
        if session is None:
            session = RadiusSession(
                ap, session_id, station_mac(form), form["called"], token, ticket, proof, at, at, at
            )
            self._accounting.keep(session)
        return session

    def _for_carrier(self, session: RadiusSession, at: float) -> Attributes:
        proof, route = session.proof, self._realms.route(session.proof.realm)
        if route is None or route.carrier is None:
            return {}
        return {
            "control:Proxy-To-Realm": route.carrier.name,
            "control:User-Name": literal(proof.user_name or f"anonymous@{proof.realm}"),
            "control:Chargeable-User-Identity": proof.cui_hex and f"0x{proof.cui_hex}",
            "control:Class": [f"0x{value}" for value in proof.classes_hex],
            "control:Operator-Name": literal(self._realms.operator_name(route.carrier)),
            "control:NAS-Identifier": literal(session.ap),
            "control:Acct-Session-Id": session.session_id,
            "control:Event-Timestamp": str(int(at)),
        }
