"""Add contact details, the latest states and opting out. No row is rewritten."""

from pathlib import Path

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.schema import SchemaItem

revision = "0023"
down_revision = "0022"

ID = sa.Text(collation="C")


def upgrade() -> None:
    wish = "They want no messages or questions."
    op.add_column(
        "participants",
        sa.Column("opted_out", sa.Boolean, nullable=False, server_default=sa.false(), comment=wish),
    )
    _create_table_by_participant(
        "contacts",
        "How to reach each participant. It identifies them, so no view shows it.",
        sa.Column("phone", ID, comment="In E.164."),
        sa.Column("name", sa.Text, comment="What texts call them."),
        sa.UniqueConstraint("phone", "study_id", name="contacts_phone_study_id_key"),
    )
    merged = "As received, each value replacing the one before."
    _create_table_by_participant(
        "latest_states",
        "Each participant's latest values, for the decisions that the service makes by itself.",
        sa.Column("state", JSONB, nullable=False, comment=merged),
        sa.Column("available", sa.Boolean, nullable=False),
    )
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})


def _create_table_by_participant(name: str, comment: str, *parts: SchemaItem) -> None:
    op.create_table(
        name,
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, nullable=False),
        *parts,
        sa.PrimaryKeyConstraint("study_id", "participant_id", name=f"{name}_pkey"),
        sa.ForeignKeyConstraint(
            ["study_id", "participant_id"],
            ["participants.study_id", "participants.id"],
            name=f"{name}_study_id_participant_id_fkey",
        ),
        comment=comment,
    )
