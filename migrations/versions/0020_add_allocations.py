"""Move each arm's seat to a table of allocations, which also holds the stages. No seal changes."""

from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0020"
down_revision = "0019"

ID = sa.Text(collation="C")


def upgrade() -> None:
    _create_allocations()
    op.alter_column("participants", "arm", comment="As allocated at enrolment. It never changes.")
    stages = "Their arm in each stage so far, or null where they did not qualify."
    op.add_column("participants", sa.Column("stages", JSONB, comment=stages))
    seal = sa.Column("stages_seal", sa.LargeBinary, comment="A keyed hash of that.")
    op.add_column("participants", seal)
    drawn_in = "The arm in each stage that the participant had been drawn in."
    op.add_column("decisions", sa.Column("stages", JSONB, comment=drawn_in))
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})


def _create_allocations() -> None:
    columns: list[tuple[str, Any, bool, str | None]] = [
        ("study_id", ID, False, None),
        ("participant_id", ID, False, None),
        ("number", sa.Integer(), False, "0 at enrolment. Their stages count from 1."),
        ("stage", sa.Text(), True, "NULL at enrolment."),
        ("arm", sa.Text(), True, "NULL if they did not qualify."),
        ("basis", sa.Text(), False, None),
        ("cause", sa.Text(), True, "Why they did not qualify."),
        (
            "stratum",
            ID,
            True,
            "A keyed hash. It and the next two are NULL unless the arm was drawn.",
        ),
        ("block", sa.Integer(), True, None),
        ("place", sa.Integer(), True, "Within that block."),
        ("period", sa.Integer(), False, "Counts the changes of the arms' shares, from 1."),
        ("day", sa.Integer(), True, "Of a stage: the study day from which its arm holds."),
        ("allocated_at", sa.DateTime(timezone=True), False, "On the study's clock."),
        ("log_position", sa.Integer(), False, "The length of the study's staff log at the time."),
        ("last_sequence", sa.Integer(), False, "Of the participant's latest record at the time."),
        ("plan_count", sa.Integer(), False, "How many plans they had at the time."),
        (
            "seal",
            sa.LargeBinary(),
            True,
            "NULL up to release 0.3.0: the enrolment's seal covers it.",
        ),
    ]
    op.create_table(
        "allocations",
        *(
            sa.Column(name, kind, nullable=nullable, comment=comment)
            for name, kind, nullable, comment in columns
        ),
        sa.PrimaryKeyConstraint("study_id", "participant_id", "number", name="allocations_pkey"),
        sa.ForeignKeyConstraint(
            ["study_id", "participant_id"],
            ["participants.study_id", "participants.id"],
            name="allocations_study_id_participant_id_fkey",
        ),
        sa.CheckConstraint(
            "basis IN ('drawn', 'drawn_while_excluded', 'given', 'not_qualified')",
            name=op.f("allocations_basis_check"),
        ),
        comment="How each participant came to their arm, at enrolment and in each stage. "
        "Append-only.",
    )
    op.create_index(
        "allocations_seat_key",
        "allocations",
        ["stratum", "block", "place"],
        unique=True,
        postgresql_where=sa.text("stratum IS NOT NULL"),
    )
