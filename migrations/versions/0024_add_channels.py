"""Keep each study's channel, and the secret that signs its alerts."""

import sqlalchemy as sa
from alembic import op

revision = "0024"
down_revision = "0023"


def upgrade() -> None:
    comment = "Signs the alerts. NULL if the address predates it."
    op.add_column("monitoring", sa.Column("webhook_secret", sa.Text, comment=comment))
    op.create_table(
        "channels",
        sa.Column("study_id", sa.Text(collation="C"), nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("url", sa.Text),
        sa.Column("secret", sa.Text, comment="Signs the webhook's requests."),
        sa.Column("sender", sa.Text, comment="The number that SMS come from."),
        sa.Column(
            "reserves_sender",
            sa.Boolean,
            nullable=False,
            comment="True in a live study, even a closed one.",
        ),
        sa.Column("test_id", sa.Text, comment="The test whose final status is awaited."),
        sa.Column("test_report", sa.Text),
        sa.PrimaryKeyConstraint("study_id", name="channels_pkey"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="channels_study_id_fkey"),
        sa.CheckConstraint("kind IN ('webhook', 'twilio')", name=op.f("channels_kind_check")),
        comment="How each study's texts are sent.",
    )
    op.create_index(
        "channels_sender_key",
        "channels",
        ["sender"],
        unique=True,
        postgresql_where=sa.text("reserves_sender"),
    )
