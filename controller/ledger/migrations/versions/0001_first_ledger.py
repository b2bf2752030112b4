"""The first ledger."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "aps",
        sa.Column("ap", sa.Text(), nullable=False),
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("key_sha256", sa.Text(), nullable=True),
        sa.Column("revoked", sa.Boolean(), nullable=False),
        sa.Column("drained", sa.Boolean(), nullable=False),
        sa.Column("distrust", sa.Double(), nullable=False),
        sa.Column("distrust_epoch", sa.BigInteger(), nullable=False),
        sa.Column("suspended_until_epoch", sa.BigInteger(), nullable=False),
        sa.Column("earned_micros", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("ap"),
        sa.UniqueConstraint("key_sha256"),
    )
    op.create_table(
        "bssids",
        sa.Column("bssid", sa.Text(), nullable=False),
        sa.Column("ap", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("bssid"),
    )
    op.create_index(op.f("ix_bssids_ap"), "bssids", ["ap"], unique=False)
    op.create_table(
        "certificates",
        sa.Column("serial", sa.Text(), nullable=False),
        sa.Column("ap", sa.Text(), nullable=False),
        sa.Column("key_sha256", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("serial"),
    )
    op.create_table(
        "epochs",
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("term", sa.BigInteger(), nullable=False),
        sa.Column("closed_at", sa.Double(), nullable=False),
        sa.Column("seconds", sa.Double(), nullable=False),
        sa.Column("mode", sa.Text(), nullable=False),
        sa.Column("mechanism", sa.Text(), nullable=False),
        sa.Column("mechanism_version", sa.Integer(), nullable=False),
        sa.Column("fell_back", sa.Boolean(), nullable=False),
        sa.Column("bids", sa.Integer(), nullable=False),
        sa.Column("winners", sa.Integer(), nullable=False),
        sa.Column("customers", sa.Integer(), nullable=False),
        sa.Column("offloaded", sa.Integer(), nullable=False),
        sa.Column("moves", sa.Integer(), nullable=False),
        sa.Column("empty_sectors", sa.Integer(), nullable=False),
        sa.Column("demand_mbps", sa.Double(), nullable=False),
        sa.Column("offloaded_mbps", sa.Double(), nullable=False),
        sa.Column("amount_micros", sa.BigInteger(), nullable=False),
        sa.Column("clearing_seconds", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("zone", "epoch"),
    )
    op.create_index(op.f("ix_epochs_closed_at"), "epochs", ["closed_at"], unique=False)
    op.create_table(
        "facts",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "leases",
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("ap", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("guests", sa.Integer(), nullable=False),
        sa.Column("bid_micros", sa.BigInteger(), nullable=False),
        sa.Column("amount_micros", sa.BigInteger(), nullable=False),
        sa.Column("paid_micros", sa.BigInteger(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("carried_bytes", sa.BigInteger(), nullable=True),
        sa.CheckConstraint("paid_micros BETWEEN 0 AND amount_micros", name="paid_within_amount"),
        sa.PrimaryKeyConstraint("zone", "epoch", "ap"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "markets",
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("closed_at", sa.Double(), nullable=False),
        sa.Column("archive", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("zone", "epoch"),
    )
    op.create_index(op.f("ix_markets_closed_at"), "markets", ["closed_at"], unique=False)
    op.create_table(
        "open_leases",
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("ap", sa.Text(), nullable=False),
        sa.Column("lease", sa.Text(), nullable=False),
        sa.Column("evidence", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("zone", "epoch", "ap"),
    )
    op.create_table(
        "placements",
        sa.Column("customer", sa.Text(), nullable=False),
        sa.Column("zone", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("customer"),
    )
    op.create_index(op.f("ix_placements_zone"), "placements", ["zone"], unique=False)
    op.create_table(
        "spending",
        sa.Column("day", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("amount_micros", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("day"),
    )
    op.create_table(
        "tokens",
        sa.Column("ap", sa.Text(), nullable=False),
        sa.Column("secret_sha256", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("ap"),
        sa.UniqueConstraint("secret_sha256"),
    )
    op.create_table(
        "zones",
        sa.Column("zone", sa.Text(), nullable=False),
        sa.Column("term", sa.BigInteger(), nullable=False),
        sa.Column("leader", sa.Text(), nullable=True),
        sa.Column("heartbeat", sa.BigInteger(), nullable=False),
        sa.Column("epoch", sa.BigInteger(), nullable=False),
        sa.Column("leased_until", sa.Double(), nullable=False),
        sa.Column("paused", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("zone"),
    )
