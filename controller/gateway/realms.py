"""Who checks the credentials for each realm. Pure."""

import re
from typing import NamedTuple

from ap_agent.protocol import REALM_PATTERN
from controller.gateway.settings import CarrierSettings, GatewaySettings

_TEMPORARY_SIM_NAME = re.compile(r"[234578]\S{16,}")
"""A pseudonym or fast re-authentication identity, by its first digit (3GPP TS 23.003). Ours are shorter."""


class Route(NamedTuple):
    realm: str
    """A carrier's first realm stands for all of its own, or an AP could make several guests of one."""
    carrier: CarrierSettings | None = None
    """None for our own subscribers."""
    by_default: bool = False

    def routable(self, user_name: str) -> str:
        """A hub has only the name to find the home network by."""
        return f"{user_name}@{self.realm}" if self.by_default and "@" not in user_name else user_name


class Realms:
    def __init__(self, settings: GatewaySettings) -> None:
        self.own, self._carriers = Route(settings.passpoint.realm), settings.carriers
        self._listed = {realm: Route(c.realms[0], c) for c in self._carriers for realm in c.realms}
        self._hub = next((carrier for carrier in self._carriers if carrier.default_route), None)

    def route(self, realm: str) -> Route | None:
        """By the longest listed realm that it is, or is under. Nothing under our own leaves the gateway."""
        labels = realm.split(".")
        for parent in (".".join(labels[n:]) for n in range(len(labels))):
            if parent == self.own.realm:
                return self.own if parent == realm else None
            if parent in self._listed:
                return self._listed[parent]
        return Route(realm, self._hub, True) if self._hub and re.fullmatch(REALM_PATTERN, realm) else None

    def route_bare(self, name: str, last_realm: str | None) -> Route:
        """For a name with no realm, such as a carrier may give a SIM for its next authentication."""
        if last_realm and (last := self.route(last_realm)) and last.carrier:
            return last
        if _TEMPORARY_SIM_NAME.fullmatch(name) and len(self._carriers) == 1 and not self._hub:
            return self._listed[self._carriers[0].realms[0]]
        return self.own

    def operator_name(self, carrier: CarrierSettings) -> str:
        return carrier.operator_name or f"1{self.own.realm}"  # 1 says that a realm follows (RFC 5580).

    def issuer(self, realm: str) -> str:
        """The domain within which a subscriber's name is unique.

        Behind a hub that is the home network's, without the sub-realms that it or an AP may put in front.
        """
        if (route := self.route(realm)) is None or not route.by_default:
            return realm
        return ".".join(realm.split(".")[-4 if realm.endswith(".3gppnetwork.org") else -2 :])
