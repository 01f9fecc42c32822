"""Add what the service needs to decide points, send texts and take replies. No row is rewritten."""

from pathlib import Path

import sqlalchemy as sa
from alembic import op

revision = "0026"
down_revision = "0025"

ID = sa.Text(collation="C")
TIME = sa.DateTime(timezone=True)
STUDY_TIME = "On the study's clock."


def upgrade() -> None:
    whose = "Of a message that the service sends: its text in the protocol."
    op.add_column("decisions", sa.Column("text_id", sa.Text, comment=whose))
    op.execute(
        "ALTER TABLE deliveries DROP CONSTRAINT deliveries_status_check, "
        "ADD CONSTRAINT deliveries_status_check CHECK "
        "(status IN ('shown', 'opened', 'failed', 'sent', 'delivered', 'unknown', 'stopped'))"
    )
    _create_wakeups()
    _create_outbox()
    _create_readings()
    _create_replies()
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    op.get_bind().exec_driver_sql(script, execution_options={"no_parameters": True})


def _create_wakeups() -> None:
    next_point = "Their next point, or 0 if a change has put that in doubt."
    op.create_table(
        "wakeups",
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, nullable=False),
        sa.Column("due_at", TIME, comment="On the study's clock. NULL if nothing is left to do."),
        sa.Column("index", sa.Integer, nullable=False, comment=next_point),
        sa.PrimaryKeyConstraint("study_id", "participant_id", name="wakeups_pkey"),
        _participant_key("wakeups"),
        comment="When to look at each participant next. A hint: the decisions say what is due.",
    )
    _partial_index("wakeups_due_idx", "wakeups", "due_at IS NOT NULL", "study_id", "due_at")


def _create_outbox() -> None:
    point = ["study_id", "participant_id", "index"]
    expiry = "Nothing is sent from then on, and a question closes."
    next_try = "When to try next, or to give up on an attempt. NULL at the end."
    statuses = (
        "'waiting', 'sending', 'sent', 'delivered', 'unknown', 'failed', 'stopped', 'expired'"
    )
    op.create_table(
        "outbox",
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, nullable=False),
        sa.Column("index", sa.Integer, nullable=False, comment="The decision point t, from 1."),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("id", ID, nullable=False, comment="A keyed hash, by which a channel knows it."),
        sa.Column("send_at", TIME, nullable=False, comment=STUDY_TIME),
        sa.Column("expires_at", TIME, nullable=False, comment=expiry),
        sa.Column("status", sa.Text, nullable=False),
        sa.Column("due_at", TIME, comment=next_try),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("may_have_gone", sa.Boolean, nullable=False),
        sa.Column("channel", sa.Text, comment="Of the last attempt."),
        sa.Column("provider_id", sa.Text),
        sa.Column(
            "detail", sa.Text, comment="What the channel last said, or why nothing was sent."
        ),
        sa.Column("sent_at", TIME, comment="When the last attempt began."),
        sa.Column("failed_at", TIME, comment="When the channel last failed to take it."),
        sa.Column(
            "closed_at", TIME, comment="Of a question: from then on, no reply is its answer."
        ),
        sa.PrimaryKeyConstraint(*point, "type", name="outbox_pkey"),
        sa.UniqueConstraint("id", name="outbox_id_key"),
        sa.ForeignKeyConstraint(
            point,
            [f"decisions.{name}" for name in point],
            name="outbox_study_id_participant_id_index_fkey",
        ),
        sa.CheckConstraint("type IN ('message', 'question')", name=op.f("outbox_type_check")),
        sa.CheckConstraint(f"status IN ({statuses})", name=op.f("outbox_status_check")),
        comment="Each message and question that the service is to send, and how far it has got.",
    )
    _partial_index("outbox_due_idx", "outbox", "due_at IS NOT NULL", "study_id", "due_at")
    unfinished = "due_at IS NOT NULL OR type = 'question' AND closed_at IS NULL"
    _partial_index("outbox_unfinished_idx", "outbox", unfinished, "participant_id", "study_id")


def _create_readings() -> None:
    counted = "Counts the participant's readings, from 1."
    with_reward = "This and the next are NULL unless it gave a reward."
    sequence = "Counts the participant's records. The reward is the next."
    position = "The length of the study's staff log at the time."
    sealed = "A keyed hash of what cannot be recomputed."
    op.create_table(
        "readings",
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, nullable=False),
        sa.Column("number", sa.Integer, nullable=False, comment=counted),
        sa.Column("meaning", sa.Text, nullable=False),
        sa.Column("index", sa.Integer, comment="The point whose question was open, if any."),
        sa.Column("reward", sa.Double, comment=with_reward),
        sa.Column("sequence", sa.Integer, comment=sequence),
        sa.Column("received_at", TIME, nullable=False, comment=STUDY_TIME),
        sa.Column("log_position", sa.Integer, nullable=False, comment=position),
        sa.Column("seal", sa.LargeBinary, nullable=False, comment=sealed),
        sa.PrimaryKeyConstraint("study_id", "participant_id", "number", name="readings_pkey"),
        _participant_key("readings"),
        comment="What was read from each reply, or from a question's silence. Append-only.",
    )


def _create_replies() -> None:
    op.create_table(
        "replies",
        sa.Column("id", sa.BigInteger, sa.Identity(always=True), nullable=False),
        sa.Column("study_id", ID, nullable=False),
        sa.Column("participant_id", ID, comment="NULL if the number is unknown."),
        sa.Column(
            "reply_id", ID, nullable=False, comment="The sender's own, which tells a repeat."
        ),
        sa.Column("phone", ID, comment="Only if the number is unknown."),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("meaning", sa.Text, nullable=False),
        sa.Column("reading", sa.Integer, comment="Its number in readings, if it has one."),
        sa.Column("received_at", TIME, nullable=False, comment=STUDY_TIME),
        sa.PrimaryKeyConstraint("id", name="replies_pkey"),
        sa.ForeignKeyConstraint(["study_id"], ["studies.id"], name="replies_study_id_fkey"),
        _participant_key("replies"),
        sa.UniqueConstraint(
            *("study_id", "participant_id", "reply_id"),
            name="replies_study_id_participant_id_reply_id_key",
            postgresql_nulls_not_distinct=True,
        ),
        comment="Replies as they were written. They may name someone, so no seal or view has them.",
    )
    _partial_index("replies_unknown_idx", "replies", "participant_id IS NULL", "received_at")


def _participant_key(table: str) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(
        ["study_id", "participant_id"],
        ["participants.study_id", "participants.id"],
        name=f"{table}_study_id_participant_id_fkey",
    )


def _partial_index(name: str, table: str, condition: str, *columns: str) -> None:
    op.create_index(name, table, list(columns), postgresql_where=sa.text(condition))
