"""Hashes of all that a study had recorded when a fingerprint was taken.

A fingerprint is an entry in the staff log. Every record carries the log's length at its own time,
so those that came before the entry can be told from the rest, however much later.

Fingerprints must verify for ever, so the columns and their order here can never change. Rows are
hashed in PostgreSQL's binary format, which no setting of the server alters.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, text

from app.store.audit.staff_actions import Entry

_ROWS_PER_READ = 5_000
_VERSIONS_PER_READ = 30

_THEIRS = "study_id = :study AND participant_id = ANY(:ids)"
_EARLIER = "log_position < :number"
_TIMED = "num_nonnulls(at, utc_offset) > 0"
# The columns, and the rows in their order.
_OWN_RECORDS = (
    (
        "index, day, time_of_day, report, sequence, received_at, log_position, notes, seal",
        f"reports WHERE {_THEIRS} AND {_EARLIER} ORDER BY index",
    ),
    (
        "index, day, time_of_day, sequence, requested_available, available, unavailable_reason, "
        "state, dosage, policy_version, advantage_mean, advantage_variance, delayed_effect, "
        "probability, fallback, seed, draw, action, features, software_version, decided_at, "
        "recorded_at, log_position, protocol_version, warm_up, message, message_probability, "
        "message_draw, seal",
        f"decisions WHERE {_THEIRS} AND {_EARLIER} ORDER BY index",
    ),
    (
        "index, revision, reward, reward_sent, reward_sd, engineered_reward, log_position, "
        "sequence, received_at, corrected_by, reason, seal",
        f"rewards WHERE {_THEIRS} AND {_EARLIER} ORDER BY index, revision",
    ),
    (
        "version, attributes, log_position, seal",
        f"attributes WHERE {_THEIRS} AND {_EARLIER} ORDER BY version",
    ),
    (
        "index, number, status, occurred_at, detail, received_at, log_position, seal",
        f"deliveries WHERE {_THEIRS} AND {_EARLIER} ORDER BY number, id",
    ),
    (
        "index, revision, first_policy_version",
        f"reward_uses WHERE {_THEIRS} AND first_policy_version <= :version "
        "ORDER BY index, revision",
    ),
    # Later columns come apart, and only where they are set, so that earlier fingerprints hold.
    (
        "index, slow_dosage, send_rate, wear_effect, carryover_features",
        f"decisions WHERE {_THEIRS} AND {_EARLIER} "
        "AND num_nonnulls(slow_dosage, send_rate, wear_effect, carryover_features) > 0 "
        "ORDER BY index",
    ),
    (
        "index, name, revision, value, value_sent, sequence, received_at, corrected_by, reason, "
        "log_position, seal",
        f"outcomes WHERE {_THEIRS} AND {_EARLIER} ORDER BY index, name, revision",
    ),
    (
        "index, factors",
        f"decisions WHERE {_THEIRS} AND {_EARLIER} AND factors IS NOT NULL ORDER BY index",
    ),
    (
        "index, at, utc_offset",
        f"reports WHERE {_THEIRS} AND {_EARLIER} AND {_TIMED} ORDER BY index",
    ),
    (
        "index, at, utc_offset, assumed_report, budget",
        f"decisions WHERE {_THEIRS} AND {_EARLIER} "
        f"AND ({_TIMED} OR num_nonnulls(assumed_report, budget) > 0) ORDER BY index",
    ),
    (
        "index, number, moment, at, utc_offset, unavailable_reason, cause, stage, "
        "requested_available, withheld, told_at, caused_by, changed_at, last_sequence, "
        "log_position, seal",
        f"plans WHERE {_THEIRS} AND {_EARLIER} ORDER BY number",
    ),
)
_POSTERIORS = (
    "policy_version, rewards_used, mean, advantage_covariance",
    f"participant_posteriors WHERE {_THEIRS} AND policy_version = ANY(:versions) "
    "ORDER BY policy_version",
)
# The columns, the rows, and the number that orders them.
_STUDY_RECORDS = (
    (
        "id, clock, starts_at, seed, created_at, sealed_since, seal",
        "studies WHERE id = :study",
        "log_length",
    ),
    (
        "version, document, format, sha256, terms, seal",
        "protocols WHERE study_id = :study AND version <= :protocol",
        "version",
    ),
    (
        "version, job_id, rewards_used, noise_variance, random_effects_covariance, "
        "population_mean, population_covariance, hyperparameter_fit, software_version, "
        "published_at, restarted, log_position, participants_used, seal",
        "policies WHERE study_id = :study AND version <= :version",
        "version",
    ),
    (
        "number, actor, key_id, action, subject, reason, recorded_at, changed_at, before, after, "
        "details, seal",
        "staff_actions WHERE study_id = :study AND number <= :number",
        "number",
    ),
    (
        "version, carryover",
        "policies WHERE study_id = :study AND version <= :version AND carryover IS NOT NULL",
        "version",
    ),
)
# The seal stands for the settings at enrolment, which later changes replace in this row.
_ENROLMENTS = text(f"""
SELECT id, pg_catalog.record_send(ROW(id, enrolled_at, log_position, seal)) FROM participants
WHERE study_id = :study AND id = ANY(:ids) AND {_EARLIER} ORDER BY id
""")
_ANY_LATER = text(
    "SELECT "
    + " OR ".join(
        f"EXISTS (SELECT FROM {table} WHERE study_id = :study AND NOT {_EARLIER})"
        for table in ("reports", "decisions", "rewards", "deliveries", "outcomes")
    )
    + " OR EXISTS (SELECT FROM policies WHERE study_id = :study AND version > :version)"
    + " OR EXISTS (SELECT FROM staff_actions WHERE study_id = :study AND number > :number)"
)
_ERASABLE = (
    "reports", "decisions", "rewards", "attributes", "deliveries", "reward_uses",
    "participant_posteriors", "outcomes", "plans",
)  # fmt: skip
_IS_GONE = text(
    "SELECT erased"
    + "".join(
        f" AND NOT EXISTS (SELECT FROM {table} WHERE study_id = :study AND participant_id = :who)"
        for table in _ERASABLE
    )
    + " FROM participants WHERE study_id = :study AND id = :who"
)


class Mark(NamedTuple):
    """How far a study had got. The fields are the queries' parameters."""

    study: str
    number: int  # of the fingerprint's entry in the log
    version: int  # the latest policy
    protocol: int  # the latest protocol version

    @classmethod
    def of(cls, entry: Entry) -> "Mark":
        reached = entry.details or {}
        versions = (int(reached[name]) for name in ("policy_version", "protocol_version"))
        return cls(entry.study_id, entry.number, *versions)


def anything_after(db: Connection, mark: Mark) -> bool:
    return bool(db.scalar(_ANY_LATER, mark._asdict()))


def is_gone(db: Connection, study_id: str, participant_id: str) -> bool:
    """Whether they are marked as erased, and no record of theirs is left."""
    return bool(db.scalar(_IS_GONE, {"study": study_id, "who": participant_id}))


def study_records(db: Connection, mark: Mark) -> Iterator[bytes]:
    """Those that belong to no participant."""
    for columns, rows, key in _STUDY_RECORDS:
        query = text(
            f"SELECT {key}, pg_catalog.record_send(ROW({columns})) FROM {rows} AND {key} > :done "
            f"ORDER BY {key} LIMIT {_ROWS_PER_READ}"
        )
        done = -1
        while found := db.execute(query, mark._asdict() | {"done": done}).all():
            yield from (bytes(row) for _, row in found)
            done = found[-1][0]


def enrolments(db: Connection, mark: Mark, ids: Sequence[str]) -> dict[str, bytes]:
    """Of those among `ids` who were enrolled by then."""
    found = db.execute(_ENROLMENTS, mark._asdict() | {"ids": list(ids)})
    return {who: bytes(row) for who, row in found}


def own_digests(db: Connection, mark: Mark, ids: Sequence[str]) -> dict[str, str]:
    """For each participant, a hash of the records that an erasure would delete."""
    hashes = {who: hashlib.sha256() for who in ids}

    def add(columns: str, rows: str, **more: object) -> None:
        query = text(f"SELECT participant_id, pg_catalog.record_send(ROW({columns})) FROM {rows}")
        for who, row in db.execute(query, mark._asdict() | {"ids": list(ids)} | more):
            hashes[who].update(row)

    for records in _OWN_RECORDS:
        add(*records)
    versions = list(range(mark.version + 1))
    for first in versions[::_VERSIONS_PER_READ]:
        add(*_POSTERIORS, versions=versions[first : first + _VERSIONS_PER_READ])
    return {who: own.hexdigest() for who, own in hashes.items()}
