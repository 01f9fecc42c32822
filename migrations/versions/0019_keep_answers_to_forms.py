"""Keep the answers to the console's forms, so that a second submission gets the first one's."""

import sqlalchemy as sa
from alembic import op

revision = "0019"
down_revision = "0018"


def upgrade() -> None:
    op.create_table(
        "submissions",
        sa.Column("session_sha256", sa.LargeBinary, nullable=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
        sa.Column("content", sa.LargeBinary, comment="NULL while the form is being answered."),
        sa.Column(
            "log_length", sa.Integer, comment="If set, it holds only while the log is this long."
        ),
        sa.PrimaryKeyConstraint("session_sha256", "digest", name="submissions_pkey"),
        sa.ForeignKeyConstraint(
            ["session_sha256"],
            ["sessions.sha256"],
            name="submissions_session_sha256_fkey",
            ondelete="CASCADE",
        ),
        comment="The answers to a sign-in's forms, encrypted under its cookie.",
    )
