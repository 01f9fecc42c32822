"""Access, oversight and upkeep."""

import sqlalchemy as sa

from app.store.tables import columns
from app.store.tables.columns import ID, JSON, TIME, optional, required

keys = columns.table(
    "keys",
    "Keys and participants' tokens, as hashes.",
    columns.serial_id(),
    required("sha256", sa.LargeBinary, unique=True),
    required("name", sa.Text),
    required("role", sa.Text),
    columns.study_column(nullable=True),
    optional("participant_id", ID),
    columns.timestamp_now("created_at"),
    optional("revoked_at", TIME),
    columns.participant_foreign_key(),
    columns.one_of("role", "admin", "staff", "coordinator", "auditor", "backend", "participant"),
    sa.CheckConstraint("(role = 'participant') = (participant_id IS NOT NULL)", name="participant"),
    sa.Index(None, "study_id", "participant_id"),
)

sessions = columns.table(
    "sessions",
    "Sign-ins to the console, as hashes of their cookies.",
    sa.Column("sha256", sa.LargeBinary, primary_key=True),
    sa.Column("key_id", sa.BigInteger, sa.ForeignKey("keys.id"), nullable=False),
    required("expires_at", TIME),
)

submissions = columns.table(
    "submissions",
    "The answers to a sign-in's forms, encrypted under its cookie.",
    sa.Column(
        "session_sha256",
        sa.LargeBinary,
        sa.ForeignKey("sessions.sha256", ondelete="CASCADE"),
        primary_key=True,
    ),
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    optional("content", sa.LargeBinary, "NULL while the form is being answered."),
    optional("log_length", sa.Integer, "If set, it holds only while the log is this long."),
)

staff_actions = columns.table(
    "staff_actions",
    "Who did what, when and why. Append-only.",
    columns.serial_id(),
    columns.study_column(nullable=True),
    sa.Column(
        "key_id", sa.BigInteger, sa.ForeignKey("keys.id"), comment="NULL on the command line."
    ),
    required("actor", sa.Text),
    required("action", sa.Text),
    optional("subject", sa.Text),
    optional("reason", sa.Text),
    columns.timestamp_now("recorded_at"),
    optional("number", sa.Integer, "Counts a study's entries, from 1."),
    optional("changed_at", TIME, columns.STUDY_TIME),
    optional("before", JSON, "The settings that a change replaced."),
    optional("after", JSON, "What it set, for the participant in `subject` or else the study."),
    optional("details", JSON),
    optional("seal", sa.LargeBinary, "NULL outside a study, where there is no seed to key it."),
    sa.UniqueConstraint("study_id", "number"),
    sa.Index(None, "study_id", "subject"),
    columns.partial_index("staff_actions_changes_idx", "after IS NOT NULL", "study_id", "action"),
)

roster_reasons = columns.table(
    "roster_reasons",
    "The reasons on a roster, until they are in staff_actions.",
    columns.serial_id(),
    columns.study_column(),
    optional("key_id", sa.BigInteger),
    required("actor", sa.Text),
    required("participant_id", ID),
    required("reason", sa.Text),
)

imported_values = columns.table(
    "imported_values",
    "The values of an accepted import, until they are in rewards or outcomes.",
    columns.serial_id(),
    columns.study_column(),
    required("participant_id", ID),
    optional("outcome", ID, "NULL for the reward."),
    required("indices", sa.ARRAY(sa.Integer, dimensions=1)),
    required("sums", columns.VECTOR),
    optional("key_id", sa.BigInteger),
    required("actor", sa.Text),
    required("reason", sa.Text, "For those that are corrections."),
)

incidents = columns.table(
    "incidents",
    "One row for each problem, however often it shows.",
    columns.serial_id(),
    columns.study_column(),
    required("kind", sa.Text),
    required("severity", sa.Text),
    optional("participant_id", ID),
    required("detail", sa.Text),
    required("evidence", JSON, "The refused reports, for example.", server_default="[]"),
    required("occurrences", sa.BigInteger, server_default="1"),
    columns.timestamp_now("first_seen_at"),
    columns.timestamp_now("last_seen_at"),
    optional("ended_at", TIME, "When the problem stopped. Its return is a new incident."),
    required("status", sa.Text, "What staff have done about it.", server_default="open"),
    optional("handled_by", sa.Text),
    optional("handled_at", TIME),
    optional("note", sa.Text, "The latest; staff_actions has them all."),
    columns.learner_column(),
    columns.one_of("severity", "red", "yellow", "green"),
    columns.one_of("status", "open", "acknowledged", "resolved"),
    columns.partial_index(
        "incidents_ongoing_key",
        "ended_at IS NULL",
        "study_id",
        "kind",
        "participant_id",
        "learner",
        unique=True,
        postgresql_nulls_not_distinct=True,
    ),
    sa.Index(None, "study_id", "id"),
)

refusals = columns.table(
    "refusals",
    "When each participant's last few requests were refused.",
    *columns.participant_columns(),
    required("times", sa.ARRAY(TIME, dimensions=1), "The latest first, on the study's clock."),
    columns.participant_primary_key(),
    columns.participant_foreign_key(),
)

monitoring = columns.table(
    "monitoring",
    "Each study's monitoring thresholds, and where its alerts go.",
    columns.study_column(primary_key=True),
    required("thresholds", JSON, server_default="{}"),
    optional("webhook_url", sa.Text),
    required("emails", columns.TEXTS, server_default="{}"),
    optional("checked_at", TIME, columns.STUDY_TIME),
    optional("webhook_secret", sa.Text, "Signs the alerts. NULL if the address predates it."),
)

channels = columns.table(
    "channels",
    "How each study's texts are sent.",
    columns.study_column(primary_key=True),
    required("kind", sa.Text),
    optional("url", sa.Text),
    optional("secret", sa.Text, "Signs the webhook's requests."),
    optional("sender", sa.Text, "The number that SMS come from."),
    required("reserves_sender", sa.Boolean, "True in a live study, even a closed one."),
    optional("test_id", sa.Text, "The test whose final status is awaited."),
    optional("test_report", sa.Text),
    columns.one_of("kind", "webhook", "twilio"),
    columns.partial_index("channels_sender_key", "reserves_sender", "sender", unique=True),
)

kept_counts = columns.table(
    "kept_counts",
    "What a large study's pages show, as it was last counted. It can be counted anew.",
    columns.study_column(primary_key=True),
    sa.Column("question", sa.Text, primary_key=True),
    required("answer", sa.Text),
    required("counted_at", TIME),
)

local_days = columns.table(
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

alerts = columns.table(
    "alerts",
    "The outbox: an incident's alerts stay here until they are delivered.",
    columns.serial_id(),
    sa.Column("incident_id", sa.BigInteger, sa.ForeignKey("incidents.id"), nullable=False),
    required("channel", sa.Text),
    required("attempts", sa.Integer, server_default="0"),
    columns.timestamp_now("due_at"),
    optional("sent_at", TIME),
    optional("last_error", sa.Text),
    required(
        "delivered_to",
        columns.TEXTS,
        "The email addresses that have it already.",
        server_default="{}",
    ),
    sa.UniqueConstraint("incident_id", "channel"),
    columns.one_of("channel", "webhook", "email"),
    columns.partial_index("alerts_unsent_idx", "sent_at IS NULL", "due_at"),
)

backups = columns.table(
    "backups",
    "The nightly backups.",
    sa.Column("night", sa.Date, primary_key=True),
    required("attempts", sa.Integer),
    columns.timestamp_now("attempted_at"),
    optional("finished_at", TIME),
    optional("last_error", sa.Text),
)

installation = columns.table(
    "installation",
    "One row, which tells this database from others. A backup leaves it out.",
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.text("gen_random_uuid()")),
)

scenario_designs = columns.table(
    "scenario_designs",
    "The designs that were saved for the simulator's scenarios. Only the latest are kept.",
    columns.serial_id(),
    required("name", sa.Text),
    columns.study_column(nullable=True),
    required("protocol", sa.Text, "As TOML."),
    optional("review", sa.Text, "The form that gave a new study's design."),
    columns.timestamp_now("saved_at"),
)

scenario_runs = columns.table(
    "scenario_runs",
    "The runs of those scenarios, with their files. Only the latest are kept.",
    columns.serial_id(),
    sa.Column("design_id", sa.BigInteger, sa.ForeignKey("scenario_designs.id"), nullable=False),
    required("assumptions", JSON),
    required("status", sa.Text, server_default="running"),
    required("trials_done", sa.Integer, "In all worlds together.", server_default="0"),
    required("started_by", sa.Text),
    columns.timestamp_now("started_at"),
    optional("stopped_by", sa.Text, "Set as soon as someone asks for the stop."),
    optional("failure", sa.Text),
    optional("report", sa.LargeBinary, "report.html"),
    optional("figures", sa.LargeBinary, "scenarios.csv"),
    columns.one_of("status", "running", "finished", "stopped", "failed"),
)
