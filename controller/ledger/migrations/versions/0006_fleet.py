"""When each AP was last heard and what its agent said, and the demand that the operator has declared.

Both tables are new, so an earlier controller that is still running goes on keeping right books.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "contacts",
        sa.Column("ap", sa.Text, primary_key=True),
        sa.Column("last_seen", sa.Double, nullable=False),
        sa.Column("online", sa.Boolean, nullable=False),
        sa.Column("agent", sa.Text),
    )
    op.create_table(
        "declarations",
        sa.Column("zone", sa.Text, primary_key=True),
        sa.Column("customer", sa.Text, primary_key=True),
        sa.Column("demand", sa.Text, nullable=False),
        sa.Column("expires_at", sa.Double, nullable=False, index=True),
    )
