"""Keep the evaluations of learning, so that Results can show the latest."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0028"
down_revision = "0027"


def upgrade() -> None:
    compared = "The fixed one that learning is compared with."
    op.create_table(
        "evaluations",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), nullable=False),
        sa.Column("study_id", sa.Text(collation="C"), nullable=False),
        sa.Column("component", sa.Text),
        sa.Column("probability", sa.Double, nullable=False, comment=compared),
        sa.Column("reruns", sa.Integer, nullable=False, comment="For each test."),
        sa.Column(
            "seed", sa.Integer, nullable=False, comment="Of the reruns. It is not the study's."
        ),
        sa.Column("status", sa.Text, nullable=False, server_default="running"),
        sa.Column(
            "progress", sa.Double, nullable=False, server_default="0", comment="From 0 to 1."
        ),
        sa.Column("started_by", sa.Text, nullable=False),
        sa.Column(
            "started_at", sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now()
        ),
        sa.Column("failure", sa.Text),
        sa.Column("result", JSONB),
        sa.PrimaryKeyConstraint("id", name="evaluations_pkey"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="evaluations_study_id_fkey"),
        sa.CheckConstraint(
            "status IN ('running', 'finished', 'stopped', 'failed')",
            name=op.f("evaluations_status_check"),
        ),
        comment="Each evaluation of a model's learning. It holds nothing about any one "
        "participant.",
    )
