"""Add the coordinator's role, and keep a large study's daily counts for its overview."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.drop_constraint(op.f("keys_role_check"), "keys")
    op.create_check_constraint(
        op.f("keys_role_check"),
        "keys",
        "role IN ('admin', 'staff', 'coordinator', 'auditor', 'backend', 'participant')",
    )
    comment = "A large study's last days, as they were last counted."
    op.add_column("monitoring", sa.Column("daily_counts", JSONB(), comment=comment))
