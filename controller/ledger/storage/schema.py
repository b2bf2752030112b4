"""The tables as they are today. Money is whole micro-units; times are the database's Unix time."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    false,
    true,
)

DAY_SECONDS = 86_400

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

# Every column named `owner`, in any table, holds an owner's id.
owners = Table(
    "owners",
    metadata,
    Column("owner", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("email", Text, nullable=False, server_default=""),
    Column("payment_reference", Text, nullable=False, server_default=""),
    Column("id_is_personal", Boolean, nullable=False, server_default=true()),
    Column("left_at", Double),
    Column("erased_at", Double),
)

# From this day on, the AP and its earnings are this owner's, whomever `aps` and its leases name.
transfers = Table(
    "transfers",
    metadata,
    Column("ap", Text, primary_key=True),
    Column("day", Integer, primary_key=True),
    Column("owner", Text, nullable=False),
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
    Column("idle", Boolean, nullable=False, server_default=false()),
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


# The journal has a row for each lease until its epoch has settled and is packed into a block.
leases, open_leases = _payments("leases"), _unsettled("open_leases")
# A row holds all of an AP's welcomes that one close recorded. Nobody bid for them, so `bid_micros` is 0.
welcomes, open_welcomes = _payments("welcomes"), _unsettled("open_welcomes")
TABLES = {False: (leases, open_leases), True: (welcomes, open_welcomes)}
"""By `Lease.welcome`: the journal, and what is kept only until settlement."""

# What blocks and totals refer to by number. A row never changes: an AP's new owner gets a new one.
accounts = Table(
    "accounts",
    metadata,
    Column("account", Integer, primary_key=True),
    Column("zone", Text, nullable=False),
    Column("ap", Text, nullable=False),
    Column("owner", Text, nullable=False),
    Column("welcome", Boolean, nullable=False),
    UniqueConstraint("zone", "ap", "owner", "welcome"),
)

blocks = Table(
    "blocks",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("epoch", BigInteger, primary_key=True),
    Column("entries", LargeBinary, nullable=False),
)


def _counts(*names: str) -> list[Column[int]]:
    return [Column(name, BigInteger, nullable=False) for name in names]


# Of the blocks alone. Days count from 1970, in UTC.
totals = Table(
    "totals",
    metadata,
    Column("day", Integer, primary_key=True),
    Column("account", Integer, primary_key=True),
    Column("reason", Text, primary_key=True),
    *_counts("entries", "guests", "amount_micros", "paid_micros"),
    Column("carried_bytes", Double, nullable=False),
    sqlite_with_rowid=False,
)

# The primary key is what stops two closers from both succeeding.
periods = Table(
    "periods",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("first_day", Integer, nullable=False, unique=True),
    Column("last_day", Integer, nullable=False),
    Column("decimals", Integer, nullable=False),
    Column("closed_at", Double, nullable=False),
)

payouts = Table(
    "payouts",
    metadata,
    Column("period", Integer, primary_key=True),
    Column("owner", Text, primary_key=True),
    *_counts("leases", "welcomes", "agreed_micros", "withheld_micros", "earned_micros"),
    *_counts("brought_forward_micros", "payout_micros", "carried_forward_micros"),
    # As they were at the close. In a period closed before owners had records, the id is the name.
    Column("name", Text),
    Column("payment_reference", Text),
    CheckConstraint(
        "brought_forward_micros + earned_micros = payout_micros + carried_forward_micros",
        name="payout_balances",
    ),
    sqlite_with_rowid=False,
)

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


def _figures(*names: str, nullable: bool = False) -> list[Column[float]]:
    return [Column(name, Double, nullable=nullable) for name in names]


def _period_key() -> list[Column[Any]]:
    return [
        Column("zone", Text, primary_key=True),
        Column("start", BigInteger, primary_key=True),
        Column("sector", Text, primary_key=True),
    ]


sectors = Table(
    "sectors",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("sector", Text, primary_key=True),
    *_figures(
        "capacity_mbps",
        "latitude",
        "longitude",
        "bearing",
        "sleep_load",
        "sleep_gain_per_hour",
        nullable=True,
    ),
)

ap_sites = Table(
    "ap_sites",
    metadata,
    Column("ap", Text, primary_key=True),
    Column("sector", Text),
    *_figures("latitude", "longitude", nullable=True),
)

households = Table(
    "households",
    metadata,
    Column("customer", Text, primary_key=True),
    Column("owner", Text, nullable=False),
)

latest_loads = Table(
    "latest_loads",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("sector", Text, primary_key=True),
    *_figures("ended_at", "seconds", "load"),
)

# The mean load over as many seconds of the period as have been measured.
load_periods = Table(
    "load_periods",
    metadata,
    *_period_key(),
    *_figures("seconds", "load"),
    Index("ix_load_periods_sector", "zone", "sector", "start"),
    sqlite_with_rowid=False,
)

# `seconds` is how long the sector was open. The next two add up its expected load and offload over that time.
offload_periods = Table(
    "offload_periods",
    metadata,
    *_period_key(),
    *_figures("seconds", "load_seconds", "megabits", "carried_bytes"),
    Column("paid_micros", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# `agent` is the JSON of what the AP's last bid said of its agent.
contacts = Table(
    "contacts",
    metadata,
    Column("ap", Text, primary_key=True),
    Column("last_seen", Double, nullable=False),
    Column("online", Boolean, nullable=False),
    Column("agent", Text),
)

# The operator's demand, as JSON, until it lapses or is withdrawn.
declarations = Table(
    "declarations",
    metadata,
    Column("zone", Text, primary_key=True),
    Column("customer", Text, primary_key=True),
    Column("demand", Text, nullable=False),
    Column("expires_at", Double, nullable=False, index=True),
)
