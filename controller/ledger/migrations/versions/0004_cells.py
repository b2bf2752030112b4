"""Sectors, their loads and offload, where APs are, and owners' households.

The one new column has a default, so an earlier controller that is still running goes on keeping right books.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("epochs", sa.Column("idle", sa.Boolean, nullable=False, server_default=sa.false()))
    facts = ("capacity_mbps", "latitude", "longitude", "bearing", "sleep_load", "sleep_gain_per_hour")
    op.create_table("sectors", *_key("zone", "sector"), *_figures(*facts, nullable=True))
    op.create_table(
        "ap_sites",
        *_key("ap"),
        sa.Column("sector", sa.Text),
        *_figures("latitude", "longitude", nullable=True),
    )
    op.create_table("households", *_key("customer"), sa.Column("owner", sa.Text, nullable=False))
    op.create_table("latest_loads", *_key("zone", "sector"), *_figures("ended_at", "seconds", "load"))
    op.create_table(
        "load_periods",
        *_key("zone", "start", "sector"),
        *_figures("seconds", "load"),
        sqlite_with_rowid=False,
    )
    op.create_index("ix_load_periods_sector", "load_periods", ["zone", "sector", "start"])
    op.create_table(
        "offload_periods",
        *_key("zone", "start", "sector"),
        *_figures("seconds", "load_seconds", "megabits", "carried_bytes"),
        sa.Column("paid_micros", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )


def _key(*names: str) -> list[sa.Column[Any]]:
    return [
        sa.Column(name, sa.BigInteger if name == "start" else sa.Text, primary_key=True) for name in names
    ]


def _figures(*names: str, nullable: bool = False) -> list[sa.Column[float]]:
    return [sa.Column(name, sa.Double, nullable=nullable) for name in names]
