"""The gateway's own register and tallies, on made-up time, with no RADIUS and no kernel."""

import base64
import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from ap_agent.protocol import Tunnel
from controller.gateway.access import REAUTHENTICATION_SECONDS
from controller.gateway.addresses import Layout
from controller.gateway.register import Register
from controller.gateway.settings import GuestSettings, TunnelSettings
from controller.gateway.signin import Proof
from controller.gateway.tallies import Tallies
from controller.messaging.tunnels import CUSTOMER_PREFIX, GatewayNews, Peer
from controller.simulation.city import City
from controller.simulation.devices import Phone

_SESSION_SECONDS: int = GuestSettings.model_fields["session_seconds"].default
_TICK_SECONDS = 5


def _digest(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()


class SimulatedTunnel:
    """An agent's end, which works as soon as it is named."""

    def __init__(self, ap: str) -> None:
        self.key = base64.b64encode(_digest(ap)).decode()
        self._named = False

    def follow(self, tunnel: Tunnel) -> None:
        self._named = True

    def state(self, now: float) -> Literal["open", "shut", "down"]:
        return "open" if self._named else "down"


class SimulatedGateway:
    def __init__(self, city: City, tell: Callable[[GatewayNews], None]) -> None:
        """It renames the city's customers as a gateway would."""
        self._city, self._scheduler, self._tell = city, city.scheduler, tell
        settings = TunnelSettings.model_validate({"public_host": "gateway.example.net"})
        self._register = Register(Layout(settings.network), (), (), 0, self._scheduler.now)
        self._tallies = Tallies(self._register, settings, SimulatedTunnel("gateway").key)
        self._tallies.faltered(self._scheduler.now)
        self._down_bytes: Counter[int] = Counter()
        for phone in (walker.phone for walker in city.walkers):
            phone.customer = phone.identity = CUSTOMER_PREFIX + _digest(phone.customer).hex()[:24]
        for home in city.homes:
            router = home.router
            router.name_at_gateway, router.knows_identities = home.ap, True
            router.on_sign_in, router.on_stop = partial(self._sign_in, home.ap), partial(self._stop, home.ap)
        self._scheduler.every(_TICK_SECONDS, _TICK_SECONDS, self._tick)

    def answer(self, epoch: int, roster: Sequence[Peer]) -> None:
        now, register = self._scheduler.now, self._register
        register.count(self._down_bytes, {}, now)
        self._down_bytes.clear()
        self._tallies.heard_from(link.address for link in register.links.values())
        for peer in roster:
            register.enter(peer, now)
        self._tell(GatewayNews(epoch, tuple(self._tallies.answer([peer.ap for peer in roster], epoch, now))))

    def _sign_in(self, ap: str, phone: Phone) -> None:
        now = self._scheduler.now
        until = now + _SESSION_SECONDS + REAUTHENTICATION_SECONDS
        self._register.sign_in(ap, phone.customer, Proof("", phone.customer), phone.mac, "", now, until)
        self._announce()

    def _stop(self, ap: str, phone: Phone) -> None:
        if (session := self._register.open.get(phone.customer)) and session.ap == ap:
            self._register.sign_out(session, self._scheduler.now)
            self._announce()

    def _tick(self) -> None:
        for home in self._city.homes:
            for phone in home.router.guests.values():
                session = self._register.open[phone.customer]
                self._down_bytes[session.address] += int(
                    home.router.delivered_mbps(phone) * _TICK_SECONDS * 125_000
                )
                if session.until - self._scheduler.now <= REAUTHENTICATION_SECONDS:
                    self._sign_in(home.ap, phone)
        self._register.expire(self._scheduler.now)
        self._announce()

    def _announce(self) -> None:
        if news := self._register.take_changes().news:
            self._tell(GatewayNews(sign_ins=tuple(news)))
