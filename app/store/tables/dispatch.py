"""What the service needs to keep the time: whom to look at, what to send, and what came back."""

import sqlalchemy as sa

from app.store.tables import columns
from app.store.tables.columns import ID, STUDY_TIME, TIME, optional, required

UNFINISHED_IN_OUTBOX = "due_at IS NOT NULL OR type = 'question' AND closed_at IS NULL"

wakeups = columns.table(
    "wakeups",
    "When to look at each participant next. A hint: the decisions say what is due.",
    *columns.participant_columns(),
    optional("due_at", TIME, "On the study's clock. NULL if nothing is left to do."),
    required("index", sa.Integer, "Their next point, or 0 if a change has put that in doubt."),
    columns.participant_primary_key(),
    columns.participant_foreign_key(),
    columns.partial_index("wakeups_due_idx", "due_at IS NOT NULL", "study_id", "due_at"),
)

outbox = columns.table(
    "outbox",
    "Each message and question that the service is to send, and how far it has got.",
    *columns.point_columns(),
    required("type", sa.Text),
    required("id", ID, "A keyed hash, by which a channel knows it.", unique=True),
    required("send_at", TIME, STUDY_TIME),
    required("expires_at", TIME, "Nothing is sent from then on, and a question closes."),
    required("status", sa.Text),
    optional("due_at", TIME, "When to try next, or to give up on an attempt. NULL at the end."),
    required("attempts", sa.Integer),
    required("may_have_gone", sa.Boolean),
    optional("channel", sa.Text, "Of the last attempt."),
    optional("provider_id", sa.Text),
    optional("detail", sa.Text, "What the channel last said, or why nothing was sent."),
    optional("sent_at", TIME, "When the last attempt began."),
    optional("failed_at", TIME, "When the channel last failed to take it."),
    optional("closed_at", TIME, "Of a question: from then on, no reply is its answer."),
    columns.participant_primary_key("index", "type"),
    columns.point_foreign_key("decisions"),
    columns.one_of("type", "message", "question"),
    columns.one_of(
        "status",
        *("waiting", "sending", "sent", "delivered", "unknown", "failed", "stopped", "expired"),
    ),
    columns.partial_index("outbox_due_idx", "due_at IS NOT NULL", "study_id", "due_at"),
    columns.partial_index(
        "outbox_unfinished_idx", UNFINISHED_IN_OUTBOX, "participant_id", "study_id"
    ),
)

readings = columns.table(
    "readings",
    "What was read from each reply, or from a question's silence. Append-only.",
    *columns.participant_columns(),
    required("number", sa.Integer, "Counts the participant's readings, from 1."),
    required("meaning", sa.Text),
    optional("index", sa.Integer, "The point whose question was open, if any."),
    optional("reward", sa.Double, "This and the next are NULL unless it gave a reward."),
    optional("sequence", sa.Integer, "Counts the participant's records. The reward is the next."),
    required("received_at", TIME, STUDY_TIME),
    columns.log_position(),
    columns.seal(),
    columns.participant_primary_key("number"),
    columns.participant_foreign_key(),
)

replies = columns.table(
    "replies",
    "Replies as they were written. They may name someone, so no seal or view has them.",
    columns.serial_id(),
    columns.study_column(),
    optional("participant_id", ID, "NULL if the number is unknown."),
    required("reply_id", ID, "The sender's own, which tells a repeat."),
    optional("phone", ID, "Only if the number is unknown."),
    required("text", sa.Text),
    required("meaning", sa.Text),
    optional("reading", sa.Integer, "Its number in readings, if it has one."),
    required("received_at", TIME, STUDY_TIME),
    optional("handled_at", TIME, "When staff marked it as handled, in real time."),
    optional("handled_by", sa.Text),
    columns.participant_foreign_key(),
    sa.UniqueConstraint(
        "study_id", "participant_id", "reply_id", postgresql_nulls_not_distinct=True
    ),
    columns.partial_index("replies_unknown_idx", "participant_id IS NULL", "received_at"),
)
