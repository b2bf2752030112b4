"""The gateway's answers to the controller's rosters, and whether it can vouch for them. Pure."""

import math
from collections.abc import Collection, Iterable

from ap_agent.protocol import Tunnel
from controller.gateway.addresses import text
from controller.gateway.register import Register
from controller.gateway.settings import TunnelSettings
from controller.messaging.tunnels import Tally

RECOVERY_SECONDS = 20.0
"""After an outage, WireGuard may take 15 s to notice that it needs a new handshake."""


class Tallies:
    def __init__(self, register: Register, settings: TunnelSettings, key: str) -> None:
        self._register, self._mtu = register, settings.mtu
        self._endpoint = (settings.public_host, settings.port, key, str(settings.network))
        self._faltered_at = math.inf
        self._last: dict[str, tuple[int, float]] = {}
        self._linked: set[str] = set()

    def faltered(self, now: float) -> None:
        """Guests could not be served just now, and that was no AP's doing. Call it at start-up too."""
        self._faltered_at = now

    def heard_from(self, addresses: Iterable[int]) -> None:
        self._linked.update(filter(None, map(self._register.ap_at, addresses)))

    def answer(self, aps: Collection[str], epoch: int, now: float) -> list[Tally]:
        tallies = []
        for ap in aps:
            last_epoch, since = self._last.get(ap, (epoch, now))
            whole = epoch == last_epoch + 1 and since >= self._faltered_at + RECOVERY_SECONDS
            link = self._register.links.get(ap)
            tunnel = Tunnel(*self._endpoint, text(link.address), self._mtu) if link else None
            tallies.append(Tally(ap, tunnel, whole, ap in self._linked, self._register.take_stays(ap)))
            self._last[ap] = (epoch, now)
            self._linked.discard(ap)
        return tallies
