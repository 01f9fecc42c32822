"""Access, oversight and upkeep."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    CheckConstraint,
    Column,
    Date,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    PrimaryKeyConstraint,
    Table,
    Text,
    UniqueConstraint,
    Uuid,
    text,
)

from app.store.tables import columns as c
from app.store.tables.columns import ID, JSON, TIME, metadata, optional, required

keys = Table(
    "keys",
    metadata,
    c.serial(),
    required("sha256", LargeBinary, unique=True),
    required("name", Text),
    required("role", Text),
    c.study(nullable=True),
    optional("participant_id", ID),
    c.stamp("created_at"),
    optional("revoked_at", TIME),
    c.of_participant(),
    c.one_of("role", "admin", "staff", "coordinator", "auditor", "backend", "participant"),
    CheckConstraint("(role = 'participant') = (participant_id IS NOT NULL)", name="participant"),
    Index(None, "study_id", "participant_id"),
    comment="Keys and participants' tokens, as hashes.",
)

sessions = Table(
    "sessions",
    metadata,
    Column("sha256", LargeBinary, primary_key=True),
    Column("key_id", BigInteger, ForeignKey("keys.id"), nullable=False),
    required("expires_at", TIME),
    comment="Sign-ins to the console, as hashes of their cookies.",
)

staff_actions = Table(
    "staff_actions",
    metadata,
    c.serial(),
    c.study(nullable=True),
    Column("key_id", BigInteger, ForeignKey("keys.id"), comment="NULL on the command line."),
    required("actor", Text),
    required("action", Text),
    optional("subject", Text),
    optional("reason", Text),
    c.stamp("recorded_at"),
    optional("number", Integer, "Counts a study's entries, from 1."),
    optional("changed_at", TIME, c.STUDY_TIME),
    optional("before", JSON, "The settings that a change replaced."),
    optional("after", JSON, "What it set, for the participant in `subject` or else the study."),
    optional("details", JSON),
    optional("seal", LargeBinary, "NULL outside a study, where there is no seed to key it."),
    UniqueConstraint("study_id", "number"),
    Index(None, "study_id", "subject"),
    Index(
        "staff_actions_changes_idx",
        "study_id",
        "action",
        postgresql_where=text("after IS NOT NULL"),
    ),
    comment="Who did what, when and why. Append-only.",
)

roster_reasons = Table(
    "roster_reasons",
    metadata,
    c.serial(),
    c.study(),
    optional("key_id", BigInteger),
    required("actor", Text),
    required("participant_id", ID),
    required("reason", Text),
    comment="The reasons on a roster, until they are in staff_actions.",
)

incidents = Table(
    "incidents",
    metadata,
    c.serial(),
    c.study(),
    required("kind", Text),
    required("severity", Text),
    optional("participant_id", ID),
    required("detail", Text),
    required("evidence", JSON, "The refused reports, for example.", server_default="[]"),
    required("occurrences", BigInteger, server_default="1"),
    c.stamp("first_seen_at"),
    c.stamp("last_seen_at"),
    optional("ended_at", TIME, "When the problem stopped. Its return is a new incident."),
    required("status", Text, "What staff have done about it.", server_default="open"),
    optional("handled_by", Text),
    optional("handled_at", TIME),
    optional("note", Text, "The latest; staff_actions has them all."),
    c.one_of("severity", "red", "yellow", "green"),
    c.one_of("status", "open", "acknowledged", "resolved"),
    Index(
        "incidents_ongoing_key",
        "study_id",
        "kind",
        "participant_id",
        unique=True,
        postgresql_where=text("ended_at IS NULL"),
        postgresql_nulls_not_distinct=True,
    ),
    Index(None, "study_id", "id"),
    comment="One row for each problem, however often it shows.",
)

refusals = Table(
    "refusals",
    metadata,
    *c.participant(),
    required("times", ARRAY(TIME, dimensions=1), "The latest first, on the study's clock."),
    PrimaryKeyConstraint("study_id", "participant_id"),
    c.of_participant(),
    comment="When each participant's last few requests were refused.",
)

monitoring = Table(
    "monitoring",
    metadata,
    c.study(primary_key=True),
    required("thresholds", JSON, server_default="{}"),
    optional("webhook_url", Text),
    required("emails", ARRAY(Text, dimensions=1), server_default="{}"),
    optional("checked_at", TIME, c.STUDY_TIME),
    optional("daily_counts", JSON, "A large study's last days, as they were last counted."),
    comment="Each study's monitoring thresholds, and where its alerts go.",
)

alerts = Table(
    "alerts",
    metadata,
    c.serial(),
    Column("incident_id", BigInteger, ForeignKey("incidents.id"), nullable=False),
    required("channel", Text),
    required("attempts", Integer, server_default="0"),
    c.stamp("due_at"),
    optional("sent_at", TIME),
    optional("last_error", Text),
    required(
        "delivered_to",
        ARRAY(Text, dimensions=1),
        "The email addresses that have it already.",
        server_default="{}",
    ),
    UniqueConstraint("incident_id", "channel"),
    c.one_of("channel", "webhook", "email"),
    Index("alerts_unsent_idx", "due_at", postgresql_where=text("sent_at IS NULL")),
    comment="The outbox: an incident's alerts stay here until they are delivered.",
)

backups = Table(
    "backups",
    metadata,
    Column("night", Date, primary_key=True),
    required("attempts", Integer),
    c.stamp("attempted_at"),
    optional("finished_at", TIME),
    optional("last_error", Text),
    comment="The nightly backups.",
)

installation = Table(
    "installation",
    metadata,
    Column("id", Uuid, primary_key=True, server_default=text("gen_random_uuid()")),
    comment="One row, which tells this database from others. A backup leaves it out.",
)
