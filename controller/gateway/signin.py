"""What RADIUS asks of the gateway, and the answers."""

from dataclasses import dataclass, field
from typing import Protocol

from controller.moved import forward


@dataclass(frozen=True, slots=True)
class Proof:
    """Who has authenticated. Nothing in it is an AP's word, except a carrier's `user_name`."""

    realm: str
    subscriber: str
    """Our own subscriber's user name, or what the carrier calls its own."""
    user_name: str | None = None
    """The rest is for a carrier's accounting, which must echo its Access-Accept."""
    cui_hex: str | None = None
    classes_hex: tuple[str, ...] = ()
    session_timeout: int | None = field(default=None, compare=False)
    """The most seconds that the carrier allows before the next authentication. It is not stored."""


@dataclass(frozen=True, slots=True)
class Admission:
    token: str
    """All that the AP learns of the guest. It goes back as User-Name and Chargeable-User-Identity."""
    ticket: str
    """New at each sign-in. It goes back as Class, so that a late Stop cannot end a later session."""
    seconds: int
    """Until the guest must authenticate again, unless its carrier allows less."""


class UnavailableError(Exception):
    """The gateway cannot serve this guest now. RADIUS stays silent, since phones punish a rejection."""


class Admitter(Protocol):
    def ap_at(self, address: str) -> str | None:
        """The AP that has this tunnel address."""

    def password(self, user_name: str) -> str | None:
        """Of a subscriber of our own who is not revoked. The name has no realm."""

    async def sign_in(self, ap: str, proof: Proof, mac: str) -> Admission | None:
        """Returns once traffic can flow. None is a revoked subscriber. May raise UnavailableError."""

    def account(self, ap: str, token: str, ticket: str, stopped: bool) -> Proof | None:
        """Take in an accounting message. Returns whose it is, if that token was lately given to this AP."""


forward(__name__)
