"""Welcomes. No existing row is rewritten, so this takes a moment on a ledger of any size."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for name in ("welcomes", "welcome_micros"):
        op.add_column("epochs", sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
    op.create_table(
        "welcomes",
        *_key(),
        sa.Column("owner", sa.Text, nullable=False),
        sa.Column("guests", sa.Integer, nullable=False),
        sa.Column("bid_micros", sa.BigInteger, nullable=False),
        sa.Column("amount_micros", sa.BigInteger, nullable=False),
        sa.Column("paid_micros", sa.BigInteger),
        sa.Column("reason", sa.Text),
        sa.Column("carried_bytes", sa.BigInteger),
        sa.CheckConstraint("paid_micros BETWEEN 0 AND amount_micros", name="paid_within_amount"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "open_welcomes", *_key(), sa.Column("lease", sa.Text, nullable=False), sa.Column("evidence", sa.Text)
    )


def _key() -> list[sa.schema.SchemaItem]:
    return [
        sa.Column("zone", sa.Text, primary_key=True),
        sa.Column("epoch", sa.BigInteger, primary_key=True),
        sa.Column("ap", sa.Text, primary_key=True),
    ]
