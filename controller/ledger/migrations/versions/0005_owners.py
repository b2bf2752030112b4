"""Owners as records, and APs that pass from one to another.

What was an owner's name becomes that owner's id, so no lease or payout changes, and an earlier controller
that is still running goes on keeping right books.
"""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "owners",
        sa.Column("owner", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("email", sa.Text, nullable=False, server_default=""),
        sa.Column("payment_reference", sa.Text, nullable=False, server_default=""),
        sa.Column("id_is_personal", sa.Boolean, nullable=False, server_default=sa.true()),
        sa.Column("left_at", sa.Double),
        sa.Column("erased_at", sa.Double),
    )
    named = ("aps", "accounts", "payouts", "leases", "welcomes")
    every = " UNION ".join(f"SELECT owner FROM {table}" for table in named)
    op.execute(f"INSERT INTO owners (owner, name) SELECT owner, owner FROM ({every}) AS named")
    op.create_table(
        "transfers",
        sa.Column("ap", sa.Text, primary_key=True),
        sa.Column("day", sa.Integer, primary_key=True),
        sa.Column("owner", sa.Text, nullable=False),
    )
    op.add_column("payouts", sa.Column("name", sa.Text))
    op.add_column("payouts", sa.Column("payment_reference", sa.Text))
