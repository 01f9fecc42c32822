"""Tell databases apart in a backup folder, retry alerts by recipient, and skip idle nights."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.create_table(
        "installation",
        sa.Column("id", sa.Uuid(), server_default=sa.text("gen_random_uuid()"), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("installation_pkey")),
        comment="One row, which tells this database from others. A backup leaves it out.",
    )
    op.execute("INSERT INTO installation DEFAULT VALUES")
    op.add_column(
        "alerts",
        sa.Column(
            "delivered_to",
            sa.ARRAY(sa.Text(), dimensions=1),
            server_default="{}",
            nullable=False,
            comment="The email addresses that have it already.",
        ),
    )
    op.create_table(
        "update_marks",
        sa.Column("study_id", sa.Text(collation="C"), nullable=False),
        sa.Column("rewards", sa.BigInteger(), nullable=False, comment="With their corrections."),
        sa.Column("log_position", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name=op.f("update_marks_study_id_fkey")
        ),
        sa.PrimaryKeyConstraint("study_id", name=op.f("update_marks_pkey")),
        comment="What each study held when an update last read its rewards.",
    )
