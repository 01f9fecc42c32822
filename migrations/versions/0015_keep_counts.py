"""Keep what was counted for a large study's pages in a table of its own. No record is rewritten."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.drop_column("monitoring", "daily_counts")
    op.create_table(
        "kept_counts",
        sa.Column("study_id", sa.Text(collation="C"), nullable=False),
        sa.Column("question", sa.Text, nullable=False),
        sa.Column("answer", sa.Text, nullable=False),
        sa.Column("counted_at", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("study_id", "question", name="kept_counts_pkey"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="kept_counts_study_id_fkey"),
        comment="What a large study's pages show, as it was last counted. It can be counted anew.",
    )
