"""Updates, and the policies that they publish."""

import sqlalchemy as sa

from app.store.tables import columns
from app.store.tables.columns import JSON, MATRIX, TIME, VECTOR, optional, required

jobs = columns.table(
    "jobs",
    "The queue and the record of policy updates.",
    columns.serial_id(),
    columns.study_column(),
    required("kind", sa.Text),
    optional("night", sa.Date, "NULL where staff asked for the update."),
    optional("reason", sa.Text),
    required("status", sa.Text, server_default="queued"),
    required("attempts", sa.Integer, server_default="0"),
    optional("policy_version", sa.Integer, "The version that it published, if any."),
    optional("detail", sa.Text),
    columns.timestamp_now("created_at"),
    optional("started_at", TIME),
    optional("finished_at", TIME),
    optional("retry_at", TIME),
    columns.learner_column(),
    sa.UniqueConstraint("study_id", "learner", "night"),
    columns.one_of("kind", "posterior", "hyperparameters"),
    columns.one_of("status", "queued", "running", "succeeded", "failed", "superseded"),
    columns.partial_index(
        "jobs_unfinished_idx", "status IN ('queued', 'running', 'failed')", "study_id"
    ),
)

policies = columns.table(
    "policies",
    "Each version of a study's policy. Version 0 is the prior. Append-only.",
    columns.study_column(),
    required("version", sa.Integer, autoincrement=False),
    sa.Column("job_id", sa.BigInteger, sa.ForeignKey("jobs.id"), unique=True),
    required("rewards_used", sa.Integer),
    required("noise_variance", sa.Double),
    required("random_effects_covariance", MATRIX),
    required("population_mean", VECTOR, "In the order of protocols.terms."),
    required("population_covariance", MATRIX),
    optional("hyperparameter_fit", JSON, "NULL where the hyperparameters were carried over."),
    required("software_version", sa.Text),
    required("published_at", TIME, columns.STUDY_TIME),
    required("restarted", sa.Boolean, "It began from the protocol's hyperparameters."),
    columns.seal(),
    columns.log_position(),
    required("participants_used", sa.Integer, "How many people its rewards came from."),
    optional("carryover", JSON, "The regression without states. NULL without the key `wear`."),
    columns.learner_column(),
    sa.PrimaryKeyConstraint("study_id", "learner", "version"),
)

# These two have no foreign keys: an update writes them in bulk, with their policy, and checking
# each row would take longer than learning. `rebandit verify` checks the references.
participant_posteriors = columns.table(
    "participant_posteriors",
    "The posterior of each participant with rewards, in each version. Append-only.",
    *columns.participant_columns(),
    required("policy_version", sa.Integer),
    required("rewards_used", sa.Integer),
    required("mean", VECTOR, "In the order of protocols.terms."),
    required("advantage_covariance", MATRIX, "Of the beta and delta terms, which decisions use."),
    columns.learner_column(),
    sa.PrimaryKeyConstraint("study_id", "learner", "policy_version", "participant_id"),
)

reward_uses = columns.table(
    "reward_uses",
    "A policy used the rewards listed up to its version, less the excluded. Append-only.",
    *columns.point_columns(),
    required("first_policy_version", sa.Integer),
    required("revision", sa.Integer, "It replaces the earlier revisions of that reward."),
    columns.learner_column(),
    columns.participant_primary_key("index", "revision"),
)

update_marks = columns.table(
    "update_marks",
    "What each study held when an update last read its rewards.",
    columns.study_column(primary_key=True),
    required("rewards", sa.BigInteger, "With their corrections."),
    required("log_position", sa.Integer),
    columns.learner_column(primary_key=True),
)

evaluations = columns.table(
    "evaluations",
    "Each evaluation of a model's learning. It holds nothing about any one participant.",
    columns.serial_id(),
    columns.study_column(),
    optional("component", sa.Text),
    required("probability", sa.Double, "The fixed one that learning is compared with."),
    required("reruns", sa.Integer, "For each test."),
    required("seed", sa.Integer, "Of the reruns. It is not the study's."),
    required("status", sa.Text, server_default="running"),
    required("progress", sa.Double, "From 0 to 1.", server_default="0"),
    required("started_by", sa.Text),
    columns.timestamp_now("started_at"),
    optional("failure", sa.Text),
    optional("result", JSON),
    columns.one_of("status", "running", "finished", "stopped", "failed"),
)
