"""Replace an index that the planner mistook for the participants' primary key."""

from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.drop_index("participants_study_id_plain_id_idx", "participants")
    op.create_index(op.f("participants_plain_id_idx"), "participants", ["plain_id"])
