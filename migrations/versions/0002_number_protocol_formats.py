"""Record the format in which each protocol is stored."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    comment = "The rules by which the document is read."
    op.add_column(
        "protocols",
        sa.Column("format", sa.SmallInteger(), nullable=False, server_default="1", comment=comment),
    )
    op.alter_column("protocols", "format", server_default=None)  # it was for the existing rows
