"""The tables as they are today. Money is whole micro-units; times are the database's Unix time."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Double,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()

facts = Table(
    "facts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)

zones = Table(
    "zones",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("term", BigInteger, nullable=False, default=0),
    Column("leader", Text),
    Column("heartbeat", BigInteger, nullable=False, default=0),
    Column("epoch", BigInteger, nullable=False, default=0),
    Column("leased_until", Double, nullable=False, default=0),
    Column("paused", Boolean, nullable=False, default=False),
)

aps = Table(
    "aps",
    metadata,
    Column("ap", Text, primary_key=True),
    Column("zone", Text, nullable=False),
    Column("owner", Text, nullable=False),
    Column("key_sha256", Text, unique=True),
    Column("revoked", Boolean, nullable=False, default=False),
    Column("drained", Boolean, nullable=False, default=False),
    Column("distrust", Double, nullable=False, default=0),
    Column("distrust_epoch", BigInteger, nullable=False, default=0),
    Column("suspended_until_epoch", BigInteger, nullable=False, default=0),
    Column("earned_micros", BigInteger, nullable=False, default=0),
)

bssids = Table(
    "bssids",
    metadata,
    Column("bssid", Text, primary_key=True),
    Column("ap", Text, nullable=False, index=True),
)

tokens = Table(
    "tokens",
    metadata,
    Column("ap", Text, primary_key=True),
    Column("secret_sha256", Text, nullable=False, unique=True),
    Column("expires_at", Double, nullable=False),
)

certificates = Table(
    "certificates",
    metadata,
    Column("serial", Text, primary_key=True),
    Column("ap", Text, nullable=False),
    Column("key_sha256", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
)

epochs = Table(
    "epochs",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("epoch", BigInteger, primary_key=True),
    Column("term", BigInteger, nullable=False),
    Column("closed_at", Double, nullable=False, index=True),
    Column("seconds", Double, nullable=False),
    Column("mode", Text, nullable=False),
    Column("mechanism", Text, nullable=False),
    Column("mechanism_version", Integer, nullable=False),
    Column("fell_back", Boolean, nullable=False),
    Column("bids", Integer, nullable=False),
    Column("winners", Integer, nullable=False),
    Column("customers", Integer, nullable=False),
    Column("offloaded", Integer, nullable=False),
    Column("moves", Integer, nullable=False),
    Column("empty_sectors", Integer, nullable=False),
    Column("demand_mbps", Double, nullable=False),
    Column("offloaded_mbps", Double, nullable=False),
    Column("amount_micros", BigInteger, nullable=False),
    Column("clearing_seconds", Double, nullable=False),
    Column("welcomes", BigInteger, nullable=False, server_default="0"),
    Column("welcome_micros", BigInteger, nullable=False, server_default="0"),
)

markets = Table(
    "markets",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("epoch", BigInteger, primary_key=True),
    Column("closed_at", Double, nullable=False, index=True),
    Column("archive", LargeBinary, nullable=False),
)


def _lease_key() -> list[Column[Any]]:
    return [
        Column("zone", Text, primary_key=True),
        Column("epoch", BigInteger, primary_key=True),
        Column("ap", Text, primary_key=True),
    ]


def _payments(name: str) -> Table:
    return Table(
        name,
        metadata,
        *_lease_key(),
        Column("owner", Text, nullable=False),
        Column("guests", Integer, nullable=False),
        Column("bid_micros", BigInteger, nullable=False),
        Column("amount_micros", BigInteger, nullable=False),
        Column("paid_micros", BigInteger),
        Column("reason", Text),
        Column("carried_bytes", BigInteger),
        CheckConstraint("paid_micros BETWEEN 0 AND amount_micros", name="paid_within_amount"),
        sqlite_with_rowid=False,
    )


def _unsettled(name: str) -> Table:
    """Who the guests are matters only until settlement, so it is kept apart from the permanent record."""
    return Table(
        name,
        metadata,
        *_lease_key(),
        Column("lease", Text, nullable=False),
        Column("evidence", Text),
    )


leases, open_leases = _payments("leases"), _unsettled("open_leases")
# A row holds all of an AP's welcomes that one close recorded. Nobody bid for them, so `bid_micros` is 0.
welcomes, open_welcomes = _payments("welcomes"), _unsettled("open_welcomes")

# The primary key is what keeps a customer in one zone at a time.
placements = Table(
    "placements",
    metadata,
    Column("customer", Text, primary_key=True),
    Column("zone", Text, nullable=False, index=True),
)

spending = Table(
    "spending",
    metadata,
    Column("day", Integer, primary_key=True, autoincrement=False),
    Column("amount_micros", BigInteger, nullable=False),
)
