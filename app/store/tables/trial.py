"""Studies, their participants, and what happens at each decision point."""

import sqlalchemy as sa

from app.store.tables import columns
from app.store.tables.columns import ID, JSON, STUDY_TIME, TIME, optional, required

_SEQUENCE = "Counts the participant's records together, from 1."
_OFFSET = "Of the phone's clock at that time, in seconds."

studies = columns.table(
    "studies",
    "One row per study. Its status and protocol version follow staff_actions.",
    sa.Column("id", ID, primary_key=True),
    required("clock", sa.Text),
    required("starts_at", TIME),
    required("seed", sa.Text, "Secret: it foretells every draw."),
    optional("simulated_now", TIME),
    columns.timestamp_now("created_at"),
    required("status", sa.Text),
    optional("status_since", TIME, STUDY_TIME),
    required("protocol_version", sa.Integer, "The version in force."),
    required("log_length", sa.Integer, "How many entries it has in staff_actions."),
    required("log_seal", sa.LargeBinary, "A keyed hash of log_length."),
    required("sealed_since", TIME, "Its creation, or its upgrade from release 0.1.0."),
    columns.seal(),
    optional("lost_from", TIME, "After a loss: the backup's time, on the study's clock."),
    optional("lost_until", TIME, "After a loss: the restore's time, plus any ahead_days."),
    optional("closed_before", TIME, "Days that ended by then stay closed for decisions."),
    columns.one_of("status", "active", "paused", "closed"),
    columns.one_of("clock", "live", "simulated"),
    sa.CheckConstraint("(clock = 'simulated') = (simulated_now IS NOT NULL)", name="simulated_now"),
)

protocols = columns.table(
    "protocols",
    "Each version of a study's protocol, from 1. Append-only.",
    columns.study_column(primary_key=True),
    required("document", sa.Text, "JSON, as the very text that was hashed."),
    required("sha256", sa.Text),
    required("terms", columns.TEXTS, "The weights' names, in the order of all arrays."),
    required("format", sa.SmallInteger, "The rules by which the document is read."),
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    columns.seal(),
    optional("other_terms", JSON, "The same for each further model, by its component."),
)

participants = columns.table(
    "participants",
    "Everyone enrolled, as the changes in staff_actions have left them.",
    columns.study_column(primary_key=True),
    sa.Column("id", ID, primary_key=True),
    required("start_date", sa.Date, "The local date of day 1."),
    required("timezone", sa.Text),
    required("status", sa.Text, server_default="active"),
    optional("status_since", TIME, STUDY_TIME),
    optional("consent_start_date", sa.Date),
    optional("consent_end_date", sa.Date),
    optional("notification_times", JSON),
    required("enrolled_at", TIME, STUDY_TIME),
    optional("paused_until", sa.Date, "A pause is over once this local date begins."),
    required("excluded", sa.Boolean, "Left out of learning, exports and rates."),
    required("erased", sa.Boolean),
    required("plain_id", ID, "Without case, outer spaces and leading zeros."),
    required("deliveries", sa.Integer, "How many they have had."),
    required("deliveries_seal", sa.LargeBinary, "A keyed hash of that count."),
    optional("upgrade_seal", sa.LargeBinary, "For what 0.1.0 left unsealed in their decisions."),
    columns.seal(),
    columns.log_position(),
    required("attributes_version", sa.Integer, "0 where the protocol has no attributes."),
    required("last_sequence", sa.Integer, "Of their latest record."),
    required(
        "reward_count", sa.Integer, "This and the next two are running sums of their rewards."
    ),
    required("reward_mean", sa.Double),
    required("reward_squares", sa.Double, "Of the deviations from the mean."),
    required(
        "accept_late_data", sa.Boolean, "Earlier points' data is taken, though they withdrew."
    ),
    optional("arm", sa.Text, "As allocated at enrolment. It never changes."),
    optional("closed_through", sa.Date, "Days up to this date stay closed for decisions."),
    optional("plan_count", sa.Integer, "How many rows they have in plans, if any."),
    optional("plans_reviewed", sa.Integer, "The log position that their coming points heed."),
    optional("plans_seal", sa.LargeBinary, "A keyed hash of those two."),
    optional("stages", JSON, "Their arm in each stage so far, or null where they did not qualify."),
    optional("stages_seal", sa.LargeBinary, "A keyed hash of that."),
    optional("other_reward_sums", JSON, "The three running sums for each further model."),
    required(
        "opted_out", sa.Boolean, "They want no messages or questions.", server_default=sa.false()
    ),
    columns.partial_index(
        "participants_planning_idx", "plans_reviewed IS NOT NULL", "plans_reviewed"
    ),
    columns.one_of("status", "active", "paused", "withdrawn"),
    # Without study_id. While a study is too new for the planner's statistics, it could take an
    # index that begins so for the primary key, and read the whole roster for each decision.
    sa.Index(None, "plain_id"),
)

allocations = columns.table(
    "allocations",
    "How each participant came to their arm, at enrolment and in each stage. Append-only.",
    *columns.participant_columns(),
    required("number", sa.Integer, "0 at enrolment. Their stages count from 1."),
    optional("stage", sa.Text, "NULL at enrolment."),
    optional("arm", sa.Text, "NULL if they did not qualify."),
    required("basis", sa.Text),
    optional("cause", sa.Text, "Why they did not qualify."),
    optional("stratum", ID, "A keyed hash. It and the next two are NULL unless the arm was drawn."),
    optional("block", sa.Integer),
    optional("place", sa.Integer, "Within that block."),
    required("period", sa.Integer, "Counts the changes of the arms' shares, from 1."),
    optional("day", sa.Integer, "Of a stage: the study day from which its arm holds."),
    required("allocated_at", TIME, STUDY_TIME),
    columns.log_position(),
    required("last_sequence", sa.Integer, "Of the participant's latest record at the time."),
    required("plan_count", sa.Integer, "How many plans they had at the time."),
    optional("seal", sa.LargeBinary, "NULL up to release 0.3.0: the enrolment's seal covers it."),
    columns.participant_primary_key("number"),
    columns.participant_foreign_key(),
    columns.one_of("basis", "drawn", "drawn_while_excluded", "given", "not_qualified"),
    columns.partial_index(
        "allocations_seat_key", "stratum IS NOT NULL", "stratum", "block", "place", unique=True
    ),
)

attributes = columns.table(
    "attributes",
    "The facts about a participant that their states use. Append-only.",
    *columns.participant_columns(),
    required("version", sa.Integer, "1 at enrolment, and one more with each amendment."),
    required("attributes", JSON, "As received."),
    columns.seal(),
    columns.log_position(),
    columns.participant_primary_key("version"),
    columns.participant_foreign_key(),
)

reports = columns.table(
    "reports",
    "What phones reported: this point's state, the previous one's reward. Append-only.",
    *columns.point_columns(),
    required("day", sa.Integer),
    required("time_of_day", sa.Text),
    required("report", JSON, "As received."),
    required("sequence", sa.Integer, _SEQUENCE),
    required("received_at", TIME, STUDY_TIME),
    columns.seal(),
    columns.log_position(),
    required("notes", columns.TEXTS, "What its sender was told."),
    optional("component", sa.Text),
    optional("at", TIME, "When the phone made the request, if it said."),
    optional("utc_offset", sa.Integer, _OFFSET),
    columns.participant_primary_key("index"),
    columns.participant_foreign_key(),
    columns.partial_index("reports_at_idx", "at IS NOT NULL", "at", "participant_id"),
)

decisions = columns.table(
    "decisions",
    "Every decision, with its intermediate values. Append-only.",
    *columns.point_columns(),
    required("day", sa.Integer),
    required("time_of_day", sa.Text),
    required("sequence", sa.Integer, _SEQUENCE),
    required("requested_available", sa.Boolean, "What the phone said."),
    required("available", sa.Boolean, "False also while paused. If false, nothing was randomised."),
    required("state", JSON),
    required("dosage", sa.Double, "A weighted average of the last six actions."),
    optional("policy_version", sa.Integer, "NULL if the policy could not be read."),
    optional("advantage_mean", sa.Double, "A message's expected benefit, net of delayed_effect."),
    optional("advantage_variance", sa.Double),
    optional("delayed_effect", sa.Double, "NULL unless the delayed cost is learned."),
    required("probability", sa.Double, "Of action 1."),
    required("fallback", sa.Boolean, "The policy failed, and the fallback probability was used."),
    required("seed", sa.BigInteger, "This draw's 53 random bits."),
    required("draw", sa.Double, "seed / 2^53"),
    required("action", sa.SmallInteger, "1, to send a message, if draw < probability."),
    required("features", columns.VECTOR, "In the order of protocols.terms."),
    required("software_version", sa.Text),
    required("decided_at", TIME, STUDY_TIME),
    columns.timestamp_now("recorded_at"),
    columns.seal(),
    columns.log_position(),
    required("protocol_version", sa.Integer),
    optional("unavailable_reason", sa.Text, "lost, stale, requested, a pause, or a limit's key."),
    required("warm_up", sa.Boolean, "The warm-up's probability was used."),
    optional("message", sa.Text, "Its kind, where the protocol has kinds."),
    optional("message_probability", sa.Double, "Of that kind, given a message."),
    optional("message_draw", sa.Double),
    optional("slow_dosage", sa.Double, "This and the next three are NULL without `wear`."),
    optional(
        "send_rate", sa.Double, "The share of later points that are expected to get a message."
    ),
    optional("wear_effect", sa.Double, "The part of delayed_effect from weaker later messages."),
    optional(
        "carryover_features", columns.VECTOR, "In the order of the terms in policies.carryover."
    ),
    optional("component", sa.Text),
    optional("factors", columns.JSON, "For each, the level sent, its draw and all probabilities."),
    optional("at", TIME, "When the phone asked; or, decided ahead, the notification time."),
    optional("utc_offset", sa.Integer, _OFFSET),
    optional("assumed_report", JSON, "Only if it was decided ahead: what stood in for its report."),
    optional("budget", JSON, "Under that policy, the inputs of the probability."),
    required("origin", sa.Text, "For a point decided ahead, plans says whether its draw stands."),
    optional("stages", JSON, "The arm in each stage that the participant had been drawn in."),
    optional("text_id", sa.Text, "Of a message that the service sends: its text in the protocol."),
    columns.one_of("origin", "asked", "ahead", "dispatched"),
    columns.participant_primary_key("index"),
    columns.participant_foreign_key(),
    columns.partial_index(
        "decisions_messages_idx", "action = 1", "study_id", "participant_id", "index"
    ),
    sa.CheckConstraint("probability BETWEEN 0 AND 1", name="probability"),
    sa.CheckConstraint("action IN (0, 1)", name="action"),
    # Without study_id, or a planner with no statistics might prefer it to the primary key.
    sa.Index(None, "decided_at"),
)

plans = columns.table(
    "plans",
    "What is to become of each point decided ahead. Its highest number is in force. Append-only.",
    *columns.point_columns(),
    required("number", sa.Integer, "Counts the participant's plans, from 1."),
    required("moment", TIME, "What happened before it settles whether the point counts."),
    optional("at", TIME, "The notification time."),
    optional("utc_offset", sa.Integer, _OFFSET),
    optional("unavailable_reason", sa.Text, "cancelled, requested or a cap. NULL if it stands."),
    optional("cause", sa.Text, "Of a cancellation: a stop, a cap or moved."),
    required(
        "stage", sa.Text, "open, passed (the phone has named a later point), reported or asked."
    ),
    optional("requested_available", sa.Boolean, "What the phone said, when it asked."),
    required("withheld", sa.Boolean, "It stands, but the phone was told to show nothing."),
    optional("told_at", TIME, "When the phone asked, which is its message's time for the caps."),
    optional("caused_by", sa.Integer, "The point whose message cancelled it."),
    required("changed_at", TIME, STUDY_TIME),
    required("last_sequence", sa.Integer, "Of the participant's latest record at the time."),
    columns.log_position(),
    columns.seal(),
    columns.participant_primary_key("index", "number"),
    columns.point_foreign_key("decisions"),
    columns.one_of("stage", "open", "passed", "reported", "asked"),
)

rewards = columns.table(
    "rewards",
    "Each decision's reward. Its highest revision is the one in force. Append-only.",
    *columns.point_columns(),
    optional("reward", sa.Double, "As it is learned from, before any cost. NULL retracts it."),
    optional("reward_sd", sa.Double, "Of the participant's rewards so far, this one included."),
    optional("engineered_reward", sa.Double, "reward - action * cost * reward_sd"),
    required("revision", sa.Integer, "0 for a decision's first reward; then its corrections."),
    optional("reward_sent", sa.Double, "NULL unless it was clipped."),
    columns.log_position(),
    optional(
        "sequence", sa.Integer, "This and the rest are NULL where the next report brought it."
    ),
    optional("received_at", TIME, STUDY_TIME),
    optional("corrected_by", sa.Text),
    optional("reason", sa.Text),
    optional("seal", sa.LargeBinary),
    columns.participant_primary_key("index", "revision"),
    columns.point_foreign_key("decisions"),
    columns.partial_index("rewards_corrections_idx", "revision > 0", "study_id", "participant_id"),
)

outcomes = columns.table(
    "outcomes",
    "Each decision's further outcomes. The highest revision is the one in force. Append-only.",
    *columns.point_columns(),
    required("name", ID),
    required("revision", sa.Integer, "0 for the first value; then its corrections."),
    optional("value", sa.Double, "NULL retracts it."),
    optional("value_sent", sa.Double, "NULL unless it was clipped."),
    required("sequence", sa.Integer, _SEQUENCE),
    required("received_at", TIME, STUDY_TIME),
    optional("corrected_by", sa.Text),
    optional("reason", sa.Text),
    columns.seal(),
    columns.log_position(),
    columns.participant_primary_key("index", "name", "revision"),
    columns.point_foreign_key("decisions"),
)

deliveries = columns.table(
    "deliveries",
    "What became of messages. Learning ignores it. Append-only.",
    columns.serial_id(),
    *columns.point_columns(),
    required("status", sa.Text),
    optional("occurred_at", TIME, "On the phone's clock."),
    optional("detail", sa.Text),
    required("received_at", TIME, STUDY_TIME),
    required("number", sa.Integer, "Counts the participant's deliveries, from 1."),
    columns.seal(),
    columns.log_position(),
    columns.point_foreign_key("decisions"),
    columns.one_of(
        "status", "shown", "opened", "failed", "sent", "delivered", "unknown", "stopped"
    ),
    sa.UniqueConstraint(
        *("study_id", "participant_id", "index", "status", "occurred_at"),
        name="deliveries_event_key",
        postgresql_nulls_not_distinct=True,
    ),
    sa.Index(None, "received_at"),
)
