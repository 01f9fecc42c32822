"""Access, oversight and upkeep."""

import sqlalchemy as sa

from app.store.tables import columns as c
from app.store.tables.columns import ID, JSON, TIME, optional, required

keys = c.table(
    "keys",
    "Keys and participants' tokens, as hashes.",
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
)

sessions = c.table(
    "sessions",
    "Sign-ins to the console, as hashes of their cookies.",
    sa.Column("sha256", sa.LargeBinary, primary_key=True),
    sa.Column("key_id", sa.BigInteger, sa.ForeignKey("keys.id"), nullable=False),
    required("expires_at", TIME),
)

staff_actions = c.table(
    "staff_actions",
    "Who did what, when and why. Append-only.",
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
    c.index_where("staff_actions_changes_idx", "after IS NOT NULL", "study_id", "action"),
)

roster_reasons = c.table(
    "roster_reasons",
    "The reasons on a roster, until they are in staff_actions.",
    c.serial(),
    c.study(),
    optional("key_id", sa.BigInteger),
    required("actor", sa.Text),
    required("participant_id", ID),
    required("reason", sa.Text),
)

incidents = c.table(
    "incidents",
    "One row for each problem, however often it shows.",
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
    c.index_where(
        "incidents_ongoing_key",
        "ended_at IS NULL",
        "study_id",
        "kind",
        "participant_id",
        unique=True,
        postgresql_nulls_not_distinct=True,
    ),
    sa.Index(None, "study_id", "id"),
)

refusals = c.table(
    "refusals",
    "When each participant's last few requests were refused.",
    *c.participant(),
    required("times", sa.ARRAY(TIME, dimensions=1), "The latest first, on the study's clock."),
    c.participant_key(),
    c.of_participant(),
)

monitoring = c.table(
    "monitoring",
    "Each study's monitoring thresholds, and where its alerts go.",
    c.study(primary_key=True),
    required("thresholds", JSON, server_default="{}"),
    optional("webhook_url", sa.Text),
    required("emails", c.TEXTS, server_default="{}"),
    optional("checked_at", TIME, c.STUDY_TIME),
)

kept_counts = c.table(
    "kept_counts",
    "What a large study's pages show, as it was last counted. It can be counted anew.",
    c.study(primary_key=True),
    sa.Column("question", sa.Text, primary_key=True),
    required("answer", sa.Text),
    required("counted_at", TIME),
)

local_days = c.table(
    "local_days",
    "When participants' days begin and end, by the service's time-zone data.",
    sa.Column("timezone", sa.Text, primary_key=True),
    sa.Column("day_starts_at", sa.Time, primary_key=True),
    sa.Column("date", sa.Date, primary_key=True),
    required("begins", TIME),
    required("ends", TIME),
    sa.Index("local_days_zone_idx", "timezone", "day_starts_at", "ends"),
    sa.Index(None, "ends"),
)

alerts = c.table(
    "alerts",
    "The outbox: an incident's alerts stay here until they are delivered.",
    c.serial(),
    sa.Column("incident_id", sa.BigInteger, sa.ForeignKey("incidents.id"), nullable=False),
    required("channel", sa.Text),
    required("attempts", sa.Integer, server_default="0"),
    c.stamp("due_at"),
    optional("sent_at", TIME),
    optional("last_error", sa.Text),
    required(
        "delivered_to", c.TEXTS, "The email addresses that have it already.", server_default="{}"
    ),
    sa.UniqueConstraint("incident_id", "channel"),
    c.one_of("channel", "webhook", "email"),
    c.index_where("alerts_unsent_idx", "sent_at IS NULL", "due_at"),
)

backups = c.table(
    "backups",
    "The nightly backups.",
    sa.Column("night", sa.Date, primary_key=True),
    required("attempts", sa.Integer),
    c.stamp("attempted_at"),
    optional("finished_at", TIME),
    optional("last_error", sa.Text),
)

installation = c.table(
    "installation",
    "One row, which tells this database from others. A backup leaves it out.",
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.text("gen_random_uuid()")),
)
