"""Access, oversight and upkeep."""

import sqlalchemy as sa

from app.store.tables import columns as c
from app.store.tables.columns import ID, JSON, TIME, metadata, optional, required

keys = sa.Table(
    "keys",
    metadata,
    c.serial(),
    required("sha256", sa.LargeBinary, unique=True),
    required("name", sa.Text),
    required("role", sa.Text),
    c.study(nullable=True),
    optional("participant_id", ID),
    c.stamp("created_at"),
    optional("revoked_at", TIME),
    c.of_participant(),
    c.one_of("role", "admin", "staff", "coordinator", "auditor", "backend", "participant"),
    sa.CheckConstraint("(role = 'participant') = (participant_id IS NOT NULL)", name="participant"),
    sa.Index(None, "study_id", "participant_id"),
    comment="Keys and participants' tokens, as hashes.",
)

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("sha256", sa.LargeBinary, primary_key=True),
    sa.Column("key_id", sa.BigInteger, sa.ForeignKey("keys.id"), nullable=False),
    required("expires_at", TIME),
    comment="Sign-ins to the console, as hashes of their cookies.",
)

staff_actions = sa.Table(
    "staff_actions",
    metadata,
    c.serial(),
    c.study(nullable=True),
    sa.Column(
        "key_id", sa.BigInteger, sa.ForeignKey("keys.id"), comment="NULL on the command line."
    ),
    required("actor", sa.Text),
    required("action", sa.Text),
    optional("subject", sa.Text),
    optional("reason", sa.Text),
    c.stamp("recorded_at"),
    optional("number", sa.Integer, "Counts a study's entries, from 1."),
    optional("changed_at", TIME, c.STUDY_TIME),
    optional("before", JSON, "The settings that a change replaced."),
    optional("after", JSON, "What it set, for the participant in `subject` or else the study."),
    optional("details", JSON),
    optional("seal", sa.LargeBinary, "NULL outside a study, where there is no seed to key it."),
    sa.UniqueConstraint("study_id", "number"),
    sa.Index(None, "study_id", "subject"),
    sa.Index(
        "staff_actions_changes_idx",
        "study_id",
        "action",
        postgresql_where=sa.text("after IS NOT NULL"),
    ),
    comment="Who did what, when and why. Append-only.",
)

roster_reasons = sa.Table(
    "roster_reasons",
    metadata,
    c.serial(),
    c.study(),
    optional("key_id", sa.BigInteger),
    required("actor", sa.Text),
    required("participant_id", ID),
    required("reason", sa.Text),
    comment="The reasons on a roster, until they are in staff_actions.",
)

incidents = sa.Table(
    "incidents",
    metadata,
    c.serial(),
    c.study(),
    required("kind", sa.Text),
    required("severity", sa.Text),
    optional("participant_id", ID),
    required("detail", sa.Text),
    required("evidence", JSON, "The refused reports, for example.", server_default="[]"),
    required("occurrences", sa.BigInteger, server_default="1"),
    c.stamp("first_seen_at"),
    c.stamp("last_seen_at"),
    optional("ended_at", TIME, "When the problem stopped. Its return is a new incident."),
    required("status", sa.Text, "What staff have done about it.", server_default="open"),
    optional("handled_by", sa.Text),
    optional("handled_at", TIME),
    optional("note", sa.Text, "The latest; staff_actions has them all."),
    c.one_of("severity", "red", "yellow", "green"),
    c.one_of("status", "open", "acknowledged", "resolved"),
    sa.Index(
        "incidents_ongoing_key",
        "study_id",
        "kind",
        "participant_id",
        unique=True,
        postgresql_where=sa.text("ended_at IS NULL"),
        postgresql_nulls_not_distinct=True,
    ),
    sa.Index(None, "study_id", "id"),
    comment="One row for each problem, however often it shows.",
)

refusals = sa.Table(
    "refusals",
    metadata,
    *c.participant(),
    required("times", sa.ARRAY(TIME, dimensions=1), "The latest first, on the study's clock."),
    sa.PrimaryKeyConstraint("study_id", "participant_id"),
    c.of_participant(),
    comment="When each participant's last few requests were refused.",
)

monitoring = sa.Table(
    "monitoring",
    metadata,
    c.study(primary_key=True),
    required("thresholds", JSON, server_default="{}"),
    optional("webhook_url", sa.Text),
    required("emails", sa.ARRAY(sa.Text, dimensions=1), server_default="{}"),
    optional("checked_at", TIME, c.STUDY_TIME),
    optional("daily_counts", JSON, "A large study's last days, as they were last counted."),
    comment="Each study's monitoring thresholds, and where its alerts go.",
)

alerts = sa.Table(
    "alerts",
    metadata,
    c.serial(),
    sa.Column("incident_id", sa.BigInteger, sa.ForeignKey("incidents.id"), nullable=False),
    required("channel", sa.Text),
    required("attempts", sa.Integer, server_default="0"),
    c.stamp("due_at"),
    optional("sent_at", TIME),
    optional("last_error", sa.Text),
    required(
        "delivered_to",
        sa.ARRAY(sa.Text, dimensions=1),
        "The email addresses that have it already.",
        server_default="{}",
    ),
    sa.UniqueConstraint("incident_id", "channel"),
    c.one_of("channel", "webhook", "email"),
    sa.Index("alerts_unsent_idx", "due_at", postgresql_where=sa.text("sent_at IS NULL")),
    comment="The outbox: an incident's alerts stay here until they are delivered.",
)

backups = sa.Table(
    "backups",
    metadata,
    sa.Column("night", sa.Date, primary_key=True),
    required("attempts", sa.Integer),
    c.stamp("attempted_at"),
    optional("finished_at", TIME),
    optional("last_error", sa.Text),
    comment="The nightly backups.",
)

installation = sa.Table(
    "installation",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.text("gen_random_uuid()")),
    comment="One row, which tells this database from others. A backup leaves it out.",
)
