"""An AP as the ledger knows it."""

from dataclasses import dataclass

from ap_agent.protocol import MAX_RADIOS
from controller.ledger.records.trust import Reputation

MAX_BSSIDS = 2 * MAX_RADIOS


@dataclass(frozen=True, slots=True)
class Member:
    owner: str
    """The id."""
    enrolled: bool = False
    revoked: bool = False
    drained: bool = False
    earned_micros: int = 0
    reputation: Reputation = Reputation()  # noqa: RUF009 (frozen)
    bssids: tuple[str, ...] = ()
    owner_name: str = ""
