"""Key models, policies and jobs by study and component. No row is rewritten, and no seal changes.

The new column's default stands for the one model that each study had so far.
"""

from pathlib import Path

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0021"
down_revision = "0020"

_PRIMARY_KEYS = {
    "policies": ["study_id", "learner", "version"],
    "participant_posteriors": ["study_id", "learner", "policy_version", "participant_id"],
    "update_marks": ["study_id", "learner"],
}


def upgrade() -> None:
    whose = "The component whose model it is of. Empty for the protocol's learning_component."
    for table in (*_PRIMARY_KEYS, "jobs", "reward_uses", "incidents"):
        op.add_column(
            table,
            sa.Column(
                "learner", sa.Text(collation="C"), nullable=False, server_default="", comment=whose
            ),
        )
    for table, columns in _PRIMARY_KEYS.items():
        op.drop_constraint(f"{table}_pkey", table)
        op.create_primary_key(f"{table}_pkey", table, columns)
    op.drop_constraint("jobs_study_id_night_key", "jobs")
    op.create_unique_constraint(
        "jobs_study_id_learner_night_key", "jobs", ["study_id", "learner", "night"]
    )
    op.drop_index("incidents_ongoing_key")
    op.create_index(
        "incidents_ongoing_key",
        "incidents",
        ["study_id", "kind", "participant_id", "learner"],
        unique=True,
        postgresql_where=sa.text("ended_at IS NULL"),
        postgresql_nulls_not_distinct=True,
    )
    terms = "The same for each further model, by its component."
    op.add_column("protocols", sa.Column("other_terms", JSONB, comment=terms))
    sums = "The three running sums for each further model."
    op.add_column("participants", sa.Column("other_reward_sums", JSONB, comment=sums))
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})
