"""What is known of a participant only for now: it is overwritten, and neither sealed nor shown."""

import sqlalchemy as sa

from app.store.tables import columns
from app.store.tables.columns import ID, JSON, optional, required

contacts = columns.table(
    "contacts",
    "How to reach each participant. It identifies them, so no view shows it.",
    *columns.participant_columns(),
    optional("phone", ID, "In E.164."),
    optional("name", sa.Text, "What texts call them."),
    columns.participant_primary_key(),
    columns.participant_foreign_key(),
    # With the number first, so that the planner cannot take this index for the primary key.
    sa.UniqueConstraint("phone", "study_id"),
)

latest_states = columns.table(
    "latest_states",
    "Each participant's latest values, for the decisions that the service makes by itself.",
    *columns.participant_columns(),
    required("state", JSON, "As received, each value replacing the one before."),
    required("available", sa.Boolean),
    columns.participant_primary_key(),
    columns.participant_foreign_key(),
)
