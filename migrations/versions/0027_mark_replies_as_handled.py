"""Let staff mark the replies in the inbox as handled."""

import sqlalchemy as sa
from alembic import op

revision = "0027"
down_revision = "0026"


def upgrade() -> None:
    when = "When staff marked it as handled, in real time."
    op.add_column("replies", sa.Column("handled_at", sa.DateTime(timezone=True), comment=when))
    op.add_column("replies", sa.Column("handled_by", sa.Text))
