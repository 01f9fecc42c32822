"""Keep the values of an accepted import until they are stored, so that a crash loses none."""

import sqlalchemy as sa
from alembic import op

revision = "0025"
down_revision = "0024"

ID = sa.Text(collation="C")


def upgrade() -> None:
    op.create_table(
        "imported_values",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), nullable=False),
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, nullable=False),
        sa.Column("outcome", ID, comment="NULL for the reward."),
        sa.Column("indices", sa.ARRAY(sa.Integer, dimensions=1), nullable=False),
        sa.Column("sums", sa.ARRAY(sa.Double, dimensions=1), nullable=False),
        sa.Column("key_id", sa.BigInteger),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False, comment="For those that are corrections."),
        sa.PrimaryKeyConstraint("id", name="imported_values_pkey"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="imported_values_study_id_fkey"),
        comment="The values of an accepted import, until they are in rewards or outcomes.",
    )
