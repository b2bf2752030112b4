"""The questions in radiusd.conf, answered by `AccessControl`.

FreeRADIUS posts a form and gets attributes back. Only 401 makes it reject; on any other failure it is silent.
"""

import hmac
import json
import re
import time
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any
from urllib.parse import unquote

import structlog

from controller.gateway.aaa_accounting import AccountingRequests
from controller.gateway.accounting import Accounting, RadiusSession
from controller.gateway.forms import (
    Attributes,
    Form,
    carrier_session_id,
    literal,
    printable,
    sender,
    split_name,
    station_mac,
)
from controller.gateway.realms import Realms, Route
from controller.gateway.settings import GatewaySettings
from controller.gateway.signin import Admitter, Proof, UnavailableError
from controller.moved import forward

log = structlog.get_logger()

RESULTS = ("accepted", "rejected", "unanswered")
REMEMBERED_PACKETS = 16_384

Message = MutableMapping[str, Any]
App = Callable[
    [Message, Callable[[], Awaitable[Message]], Callable[[Message], Awaitable[None]]], Awaitable[None]
]


class _BadCredentialsError(Exception):
    pass


def aaa_app(
    access: Admitter,
    settings: GatewaySettings,
    secret: str,
    count: Callable[[str], None],
    accounting: Accounting | None = None,
) -> App:
    """`count` gets one of RESULTS for each authentication that ends."""
    realms, accounting = Realms(settings), accounting or Accounting()
    clerk, usage = (
        _Clerk(access, realms, count, accounting),
        AccountingRequests(access, realms, accounting),
    )
    questions = {
        ask.__name__: ask for ask in (clerk.route, clerk.password, clerk.admit, clerk.failed, usage.account)
    }
    prefix = f"/{secret}".encode()

    async def answer(path: str, receive: Callable[[], Awaitable[Message]]) -> tuple[int, Attributes]:
        given, _, name = path.rpartition("/")
        if not hmac.compare_digest(given.encode(errors="replace"), prefix) or name not in questions:
            return 403, {}
        body, more = b"", True
        while more:
            message = await receive()
            body, more = body + message.get("body", b""), message.get("more_body", False)
        try:
            return 200, await questions[name](defaultdict(str, re.findall(r"(\w+)=([^&]*)", body.decode())))
        except _BadCredentialsError:
            return 401, {}
        except UnavailableError:
            return 404, {}  # The one failure that FreeRADIUS does not log.
        except Exception as error:  # Its text may name a guest.
            clerk.complain("radius_question_failed", name, question=name, error=type(error).__name__)
            return 500, {}

    async def app(
        scope: Message, receive: Callable[[], Awaitable[Message]], send: Callable[[Message], Awaitable[None]]
    ) -> None:
        if scope["type"] != "http":
            return
        status, attributes = await answer(scope["path"], receive)
        found = {name: {"value": value, "do_xlat": False} for name, value in attributes.items() if value}
        body = json.dumps(found, ensure_ascii=False).encode()
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    return app


class _Clerk:
    def __init__(
        self, access: Admitter, realms: Realms, count: Callable[[str], None], accounting: Accounting
    ) -> None:
        self._access, self._count, self._accounting = access, count, accounting
        self._realms, self._realm = realms, realms.own.realm
        self._counted: OrderedDict[str, None] = OrderedDict()
        self._complained: dict[tuple[str, str], float] = {}

    async def route(self, form: Form) -> Attributes:
        """The outer name chooses who checks the credentials, and proves nothing."""
        ap, mac, (name, realm) = sender(self._access, form), station_mac(form), split_name(form["name"])
        route = self._route_bare(ap, mac, name) if realm is None else self._realms.route(realm)
        if route is None:
            raise _BadCredentialsError
        found: Attributes = {
            "NAS-Identifier": literal(ap),
            "Acct-Session-Id": form["session"] and carrier_session_id(ap, form["session"]),
            "Tmp-String-2": route.realm,
        }
        if route.carrier:
            found |= {
                "Tmp-String-1": route.carrier.name,
                "Tmp-String-3": literal(route.routable(name)) if route.by_default and not realm else None,
                "Operator-Name": literal(self._realms.operator_name(route.carrier)),
                # One zero byte asks for a CUI, and a re-authentication gives the last (RFC 4372).
                "Chargeable-User-Identity": f"0x{self._last_cui(ap, mac, route) or '00'}",
            }
        return {f"session-state:{attribute}": value for attribute, value in found.items()}

    async def password(self, form: Form) -> Attributes:
        name, realm = split_name(form["name"])
        password = self._access.password(name) if realm in (self._realm, None) else None
        if not password:
            raise _BadCredentialsError
        return {"control:Cleartext-Password": literal(password)}

    async def admit(self, form: Form) -> Attributes:
        ap, mac = sender(self._access, form), station_mac(form)
        if not mac:
            raise UnavailableError
        admission = await self._access.sign_in(ap, proof := self._proof(form), mac)
        if admission is None:
            raise _BadCredentialsError
        self._ended(form, "accepted")
        token, ticket, now = admission.token, admission.ticket, time.time()
        seconds = min(admission.seconds, proof.session_timeout or admission.seconds)
        session_id = carrier_session_id(ap, form["session"] or token.encode().hex())
        self._accounting.signed_in(
            RadiusSession(ap, session_id, mac, form["called"], token, ticket, proof, now, now + seconds, now)
        )
        return {
            "reply:User-Name": literal(token),
            "reply:Chargeable-User-Identity": f"0x{token.encode().hex()}",
            "reply:Class": f"0x{ticket.encode().hex()}",
            "reply:Session-Timeout": str(seconds),
        }

    async def failed(self, form: Form) -> Attributes:
        if form["lacks"]:
            carrier, lacks = unquote(form["carrier"]), unquote(form["lacks"])
            self.complain("carrier_not_believed", carrier, realm=carrier, answer_lacks=lacks)
        self._ended(form, "rejected" if form["rejected"] else "unanswered")
        return {}

    def complain(self, event: str, about: str, **facts: str) -> None:
        """Once a minute, since the cause is the same for every guest."""
        if time.monotonic() >= self._complained.get((event, about), 0):
            self._complained[event, about] = time.monotonic() + 60
            log.error(event, **facts)

    def _route_bare(self, ap: str, mac: str, name: str) -> Route:
        route = self._realms.route_bare(name, self._accounting.last_realm(ap, mac))
        is_ours = route.carrier is None or name in ("", "anonymous") or self._access.password(name)
        return self._realms.own if is_ours else route

    def _last_cui(self, ap: str, mac: str, route: Route) -> str | None:
        """Only from the same AP, and only to the network that issued it."""
        session, issuer = self._accounting.current(ap, mac), self._realms.issuer
        return (
            session.proof.cui_hex if session and issuer(session.proof.realm) == issuer(route.realm) else None
        )

    def _proof(self, form: Form) -> Proof:
        route = self._realms.route(split_name(form["name"])[1] or printable(form["realm"]))
        if route is None or (route.carrier is None and not form["inner"]):
            raise UnavailableError
        if route.carrier is None:
            return Proof(route.realm, split_name(form["inner"])[0])
        cui = "" if form["cui"] == "00" else form["cui"]  # Our request for one, echoed.
        by_cui = route.carrier.identity == "cui"
        subscriber = printable(cui if by_cui else form["returned"])
        if not subscriber:
            wanted, other = ("Chargeable-User-Identity", "user-name") if by_cui else ("User-Name", "cui")
            remedy = f'have the carrier return {wanted} in its Access-Accept, or set identity = "{other}"'
            self.complain("carrier_named_nobody", route.carrier.name, realm=route.realm, remedy=remedy)
            raise UnavailableError
        user_name = route.routable(bytes.fromhex(form["returned"] or form["name"]).decode(errors="replace"))
        classes = tuple(re.findall(r"0x(\w+)", form["classes"]))
        timeout = int(form["timeout"] or 0) or None  # Servers send 0 for no limit.
        return Proof(route.realm, subscriber, user_name, cui or None, classes, timeout)

    def _ended(self, form: Form, result: str) -> None:
        """An AP repeats a packet that got no answer, and that is still one authentication."""
        if form["packet"] not in self._counted:
            self._counted[form["packet"]] = None
            if len(self._counted) > REMEMBERED_PACKETS:
                self._counted.popitem(last=False)
            self._count(result)


forward(__name__)
