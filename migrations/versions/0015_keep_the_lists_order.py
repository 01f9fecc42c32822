"""Keep the order of a large study's list of participants. No stored row is rewritten."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    ids, comment = sa.ARRAY(sa.Text), "A large study's ids, in that order at the last check."
    op.add_column("monitoring", sa.Column("by_adherence", ids, comment=comment))
    op.add_column("monitoring", sa.Column("by_last_contact", ids))
