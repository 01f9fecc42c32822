"""Studies, their participants, and what happens at each decision point."""

from sqlalchemy import (
    ARRAY,
    BigInteger,
    Boolean,
    CheckConstraint,
    Column,
    Date,
    Double,
    Index,
    Integer,
    LargeBinary,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
)

from app.store.tables import columns as c
from app.store.tables.columns import ID, JSON, STUDY_TIME, TIME, metadata, optional, required

_SEQUENCE = "Counts the participant's reports and decisions together, from 1."
_SEAL = "A keyed hash of what cannot be recomputed."

studies = Table(
    "studies",
    metadata,
    Column("id", ID, primary_key=True),
    required("clock", Text),
    required("starts_at", TIME),
    required("seed", Text, "Secret: it foretells every draw."),
    optional("simulated_now", TIME),
    c.stamp("created_at"),
    c.one_of("clock", "live", "simulated"),
    CheckConstraint("(clock = 'simulated') = (simulated_now IS NOT NULL)", name="simulated_now"),
    comment="One row per study. Only a simulated clock can change.",
)

protocols = Table(
    "protocols",
    metadata,
    c.study(primary_key=True),
    required("document", Text, "JSON, as the very text that was hashed."),
    required("sha256", Text),
    required("terms", ARRAY(Text, dimensions=1), "The weights' names, in the order of all arrays."),
    required("format", SmallInteger, "The rules by which the document is read."),
    comment="Each study's frozen protocol. Append-only.",
)

participants = Table(
    "participants",
    metadata,
    c.study(primary_key=True),
    Column("id", ID, primary_key=True),
    required("start_date", Date, "The local date of day 1."),
    required("timezone", Text),
    required("status", Text, server_default="active"),
    optional("status_since", TIME, STUDY_TIME),
    optional("consent_start_date", Date),
    optional("consent_end_date", Date),
    optional("notification_times", JSON),
    required("enrolled_at", TIME, STUDY_TIME),
    c.one_of("status", "active", "paused", "withdrawn"),
    comment="Everyone enrolled. Only the status can change; staff_actions has its history.",
)

reports = Table(
    "reports",
    metadata,
    *c.point(),
    required("day", Integer),
    required("time_of_day", Text),
    required("report", JSON, "As received."),
    required("sequence", Integer, _SEQUENCE),
    required("received_at", TIME, STUDY_TIME),
    required("seal", LargeBinary, _SEAL),
    c.point_key(),
    c.of_participant(),
    comment="What phones reported: this point's state, the previous one's reward. Append-only.",
)

decisions = Table(
    "decisions",
    metadata,
    *c.point(),
    required("day", Integer),
    required("time_of_day", Text),
    required("sequence", Integer, _SEQUENCE),
    required("requested_available", Boolean, "What the phone said."),
    required("available", Boolean, "False also while paused. If false, nothing was randomised."),
    required("state", JSON),
    required("dosage", Double, "A weighted average of the last six actions."),
    optional("policy_version", Integer, "NULL if the policy could not be read."),
    optional("advantage_mean", Double, "A message's expected benefit, net of delayed_effect."),
    optional("advantage_variance", Double),
    optional("delayed_effect", Double, "NULL unless the delayed cost is learned."),
    required("probability", Double, "Of action 1."),
    required("fallback", Boolean, "The policy failed, and the fallback probability was used."),
    required("seed", BigInteger, "This draw's 53 random bits."),
    required("draw", Double, "seed / 2^53"),
    required("action", SmallInteger, "1, to send a message, if draw < probability."),
    required("features", c.VECTOR, "In the order of protocols.terms."),
    required("software_version", Text),
    required("decided_at", TIME, STUDY_TIME),
    c.stamp("recorded_at"),
    required("seal", LargeBinary, _SEAL),
    c.point_key(),
    c.of_point("reports"),
    CheckConstraint("probability BETWEEN 0 AND 1", name="probability"),
    CheckConstraint("action IN (0, 1)", name="action"),
    # Without study_id, or a planner with no statistics might prefer it to the primary key.
    Index(None, "decided_at"),
    comment="Every decision, with its intermediate values. Append-only.",
)

rewards = Table(
    "rewards",
    metadata,
    *c.point(),
    required("reward", Double, "From the report at index + 1."),
    required("reward_sd", Double, "Of the participant's rewards so far, this one included."),
    required("engineered_reward", Double, "reward - action * cost * reward_sd"),
    c.point_key(),
    c.of_point("decisions"),
    comment="The reward of each decision that a report followed. Append-only.",
)

deliveries = Table(
    "deliveries",
    metadata,
    c.serial(),
    *c.point(),
    required("status", Text),
    optional("occurred_at", TIME, "On the phone's clock."),
    optional("detail", Text),
    required("received_at", TIME, STUDY_TIME),
    c.of_point("decisions"),
    c.one_of("status", "shown", "opened", "failed"),
    UniqueConstraint(
        "study_id",
        "participant_id",
        "index",
        "status",
        "occurred_at",
        name="deliveries_event_key",
        postgresql_nulls_not_distinct=True,
    ),
    Index(None, "received_at"),
    comment="What became of messages. Learning ignores it. Append-only.",
)
