"""Keep the scenarios that the console runs, so that any worker can show them."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

revision = "0022"
down_revision = "0021"

TIME = sa.DateTime(timezone=True)


def upgrade() -> None:
    op.create_table(
        "scenario_designs",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("study_id", sa.Text(collation="C")),
        sa.Column("protocol", sa.Text, nullable=False, comment="As TOML."),
        sa.Column("review", sa.Text, comment="The form that gave a new study's design."),
        sa.Column("saved_at", TIME, nullable=False, server_default=sa.func.now()),
        sa.PrimaryKeyConstraint("id", name="scenario_designs_pkey"),
        sa.ForeignKeyConstraint(
            ["study_id"], ["studies.id"], name="scenario_designs_study_id_fkey"
        ),
        comment="The designs that were saved for the simulator's scenarios. Only the latest are "
        "kept.",
    )
    op.create_table(
        "scenario_runs",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), nullable=False),
        sa.Column("design_id", sa.BigInteger, nullable=False),
        sa.Column("assumptions", JSONB, nullable=False),
        sa.Column("status", sa.Text, nullable=False, server_default="running"),
        sa.Column(
            "trials_done",
            sa.Integer,
            nullable=False,
            server_default="0",
            comment="In all worlds together.",
        ),
        sa.Column("started_by", sa.Text, nullable=False),
        sa.Column("started_at", TIME, nullable=False, server_default=sa.func.now()),
        sa.Column("stopped_by", sa.Text, comment="Set as soon as someone asks for the stop."),
        sa.Column("failure", sa.Text),
        sa.Column("report", sa.LargeBinary, comment="report.html"),
        sa.Column("figures", sa.LargeBinary, comment="scenarios.csv"),
        sa.PrimaryKeyConstraint("id", name="scenario_runs_pkey"),
        sa.ForeignKeyConstraint(
            ["design_id"], ["scenario_designs.id"], name="scenario_runs_design_id_fkey"
        ),
        sa.CheckConstraint(
            "status IN ('running', 'finished', 'stopped', 'failed')",
            name=op.f("scenario_runs_status_check"),
        ),
        comment="The runs of those scenarios, with their files. Only the latest are kept.",
    )
