"""What the ledger remembers of an AP's presence, which outlasts its bids."""

from dataclasses import dataclass

from ap_agent.protocol import AgentInfo


@dataclass(frozen=True, slots=True)
class Contact:
    last_seen: float
    """When its last bid arrived. While it is online, the ledger's copy may be some minutes behind."""
    online: bool
    agent: AgentInfo | None = None


@dataclass(frozen=True, slots=True)
class ApRecord:
    contact: Contact | None = None
    certificate_expires_at: float | None = None
    token_expires_at: float | None = None
    """Of a token that it has not used."""
    sector: str | None = None
    """The one that the operator put it in."""


@dataclass(frozen=True, slots=True)
class FleetRecords:
    now: float
    """The database's Unix time, like every time in the records."""
    aps: dict[str, ApRecord]


@dataclass(frozen=True, slots=True)
class FleetCounts:
    """Of the APs that have joined, and are neither drained nor revoked."""

    joined: int = 0
    offline: int = 0
    offline_for_a_day: int = 0
