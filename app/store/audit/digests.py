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
from app.store.learning import policies
from app.store.learning.learner_key import FIRST_LEARNER

_ROWS_PER_READ = 5_000
_VERSIONS_PER_READ = 30

_OF_PARTICIPANTS = "study_id = :study AND participant_id = ANY(:ids)"
_BEFORE_MARK = "log_position < :number"
_HAS_PHONE_TIME = "num_nonnulls(at, utc_offset) > 0"


class _ParticipantRecords(NamedTuple):
    """The SQL for one kind of participants' records that is hashed."""

    columns: str
    rows: str  # what follows FROM, with the order of the rows


class _StudyRecords(NamedTuple):
    """The SQL for one kind of a study's own records that is hashed."""

    columns: str
    rows: str  # what follows FROM, up to the end of its WHERE clause
    key: str  # the integer column that orders the rows


_PARTICIPANT_RECORDS = (
    _ParticipantRecords(
        "index, day, time_of_day, report, sequence, received_at, log_position, notes, seal",
        f"reports WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY index",
    ),
    _ParticipantRecords(
        "index, day, time_of_day, sequence, requested_available, available, unavailable_reason, "
        "state, dosage, policy_version, advantage_mean, advantage_variance, delayed_effect, "
        "probability, fallback, seed, draw, action, features, software_version, decided_at, "
        "recorded_at, log_position, protocol_version, warm_up, message, message_probability, "
        "message_draw, seal",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY index",
    ),
    _ParticipantRecords(
        "index, revision, reward, reward_sent, reward_sd, engineered_reward, log_position, "
        "sequence, received_at, corrected_by, reason, seal",
        f"rewards WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY index, revision",
    ),
    _ParticipantRecords(
        "version, attributes, log_position, seal",
        f"attributes WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY version",
    ),
    _ParticipantRecords(
        "index, number, status, occurred_at, detail, received_at, log_position, seal",
        f"deliveries WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY number, id",
    ),
    _ParticipantRecords(
        "index, revision, first_policy_version",
        f"reward_uses WHERE {_OF_PARTICIPANTS} AND learner = '' "
        "AND first_policy_version <= :version ORDER BY index, revision",
    ),
    # Later columns come apart, and only where they are set, so that earlier fingerprints hold.
    _ParticipantRecords(
        "index, slow_dosage, send_rate, wear_effect, carryover_features",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} "
        "AND num_nonnulls(slow_dosage, send_rate, wear_effect, carryover_features) > 0 "
        "ORDER BY index",
    ),
    _ParticipantRecords(
        "index, name, revision, value, value_sent, sequence, received_at, corrected_by, reason, "
        "log_position, seal",
        f"outcomes WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY index, name, revision",
    ),
    _ParticipantRecords(
        "index, factors",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} "
        "AND factors IS NOT NULL ORDER BY index",
    ),
    _ParticipantRecords(
        "index, at, utc_offset",
        f"reports WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} AND {_HAS_PHONE_TIME} ORDER BY index",
    ),
    _ParticipantRecords(
        "index, at, utc_offset, assumed_report, budget",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} "
        f"AND ({_HAS_PHONE_TIME} OR num_nonnulls(assumed_report, budget) > 0) ORDER BY index",
    ),
    _ParticipantRecords(
        "index, number, moment, at, utc_offset, unavailable_reason, cause, stage, "
        "requested_available, withheld, told_at, caused_by, changed_at, last_sequence, "
        "log_position, seal",
        f"plans WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY number",
    ),
    # An enrolment's seal stands for the first allocation.
    _ParticipantRecords(
        "number, stage, arm, basis, cause, stratum, block, place, period, day, allocated_at, "
        "log_position, last_sequence, plan_count, seal",
        f"allocations WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} AND number > 0 ORDER BY number",
    ),
    _ParticipantRecords(
        "index, stages",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} "
        "AND stages IS NOT NULL ORDER BY index",
    ),
    _ParticipantRecords(
        "index, text_id",
        f"decisions WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} "
        "AND text_id IS NOT NULL ORDER BY index",
    ),
    _ParticipantRecords(
        "number, meaning, index, reward, sequence, received_at, log_position, seal",
        f"readings WHERE {_OF_PARTICIPANTS} AND {_BEFORE_MARK} ORDER BY number",
    ),
)
_POSTERIORS = _ParticipantRecords(
    "policy_version, rewards_used, mean, advantage_covariance",
    f"participant_posteriors WHERE {_OF_PARTICIPANTS} AND learner = :learner "
    "AND policy_version = ANY(:versions) ORDER BY policy_version",
)
# These two are hashed for each model after the first, in the order of the models' names.
_FURTHER_USES = _ParticipantRecords(
    "learner, index, revision, first_policy_version",
    f"reward_uses WHERE {_OF_PARTICIPANTS} AND learner = :learner "
    "AND first_policy_version <= :version ORDER BY index, revision",
)
_FURTHER_POLICIES = _StudyRecords(
    "learner, version, job_id, rewards_used, noise_variance, random_effects_covariance, "
    "population_mean, population_covariance, hyperparameter_fit, software_version, "
    "published_at, restarted, log_position, participants_used, carryover, seal",
    "policies WHERE study_id = :study AND learner = :learner AND version <= :version",
    "version",
)
_STUDY_RECORDS = (
    _StudyRecords(
        "id, clock, starts_at, seed, created_at, sealed_since, seal",
        "studies WHERE id = :study",
        "log_length",
    ),
    _StudyRecords(
        "version, document, format, sha256, terms, seal",
        "protocols WHERE study_id = :study AND version <= :protocol",
        "version",
    ),
    _StudyRecords(
        "version, job_id, rewards_used, noise_variance, random_effects_covariance, "
        "population_mean, population_covariance, hyperparameter_fit, software_version, "
        "published_at, restarted, log_position, participants_used, seal",
        "policies WHERE study_id = :study AND learner = '' AND version <= :version",
        "version",
    ),
    _StudyRecords(
        "number, actor, key_id, action, subject, reason, recorded_at, changed_at, before, after, "
        "details, seal",
        "staff_actions WHERE study_id = :study AND number <= :number",
        "number",
    ),
    _StudyRecords(
        "version, carryover",
        "policies WHERE study_id = :study AND learner = '' AND version <= :version "
        "AND carryover IS NOT NULL",
        "version",
    ),
    _StudyRecords(
        "version, CAST(other_terms AS text)",
        "protocols WHERE study_id = :study AND version <= :protocol AND other_terms IS NOT NULL",
        "version",
    ),
)
# The seal stands for the settings at enrolment, which later changes replace in this row.
_ENROLMENTS = text(f"""
SELECT id, pg_catalog.record_send(ROW(id, enrolled_at, log_position, seal)) FROM participants
WHERE study_id = :study AND id = ANY(:ids) AND {_BEFORE_MARK} ORDER BY id
""")
_POINT_RECORDS = ("reports", "decisions", "rewards", "deliveries", "outcomes")
_ANY_LATER = text(
    "SELECT "
    + " OR ".join(
        f"EXISTS (SELECT FROM {table} WHERE study_id = :study AND NOT {_BEFORE_MARK})"
        for table in (*_POINT_RECORDS, "allocations", "readings")
    )
    + " OR EXISTS (SELECT FROM staff_actions WHERE study_id = :study AND number > :number)"
)
_ERASABLE = (
    "reports", "decisions", "rewards", "attributes", "deliveries", "reward_uses",
    "participant_posteriors", "outcomes", "plans", "outbox", "readings", "replies",
)  # fmt: skip
_IS_GONE = text(
    "SELECT erased"
    + "".join(
        f" AND NOT EXISTS (SELECT FROM {table} WHERE study_id = :study AND participant_id = :id)"
        for table in _ERASABLE
    )
    + " FROM participants WHERE study_id = :study AND id = :id"
)


class FingerprintMark(NamedTuple):
    """How far a study had got when a fingerprint was taken."""

    study: str
    number: int  # the number of the fingerprint's entry in the log
    version: int  # the first model's latest policy version
    protocol: int  # the latest protocol version
    other_versions: dict[str, int]  # the latest version of each further model, sorted by its name

    @property
    def parameters(self) -> dict[str, object]:
        """The mark as parameters of SQL."""
        return {name: getattr(self, name) for name in ("study", "number", "version", "protocol")}

    @classmethod
    def of(cls, entry: Entry) -> "FingerprintMark":
        """Read the mark from a fingerprint's entry in the staff log."""
        details = entry.details or {}
        other_versions = dict(details.get("other_policy_versions", {}))
        return cls(
            study=entry.study_id,
            number=entry.number,
            version=int(details["policy_version"]),
            protocol=int(details["protocol_version"]),
            other_versions={name: int(other_versions[name]) for name in sorted(other_versions)},
        )


def anything_after(db: Connection, mark: FingerprintMark) -> bool:
    """Return whether the study has any record, policy or log entry from after the mark."""
    marked = {FIRST_LEARNER: mark.version} | mark.other_versions
    has_new_policy = policies.latest_versions(db, mark.study) != marked
    return has_new_policy or bool(db.scalar(_ANY_LATER, mark.parameters))


def is_fully_erased(db: Connection, study_id: str, participant_id: str) -> bool:
    """Return whether the participant is marked as erased, and no record of theirs is left."""
    return bool(db.scalar(_IS_GONE, {"study": study_id, "id": participant_id}))


def study_records(db: Connection, mark: FingerprintMark) -> Iterator[bytes]:
    """Yield, in binary, each row up to the mark that belongs to no participant."""
    for records in _STUDY_RECORDS:
        yield from _rows_in_order(db, records, mark.parameters)
    for learner, version in mark.other_versions.items():
        of_model = mark.parameters | {"learner": learner, "version": version}
        yield from _rows_in_order(db, _FURTHER_POLICIES, of_model)


def _rows_in_order(
    db: Connection, records: _StudyRecords, parameters: dict[str, object]
) -> Iterator[bytes]:
    """Yield one kind of a study's records in binary, reading a bounded number at a time."""
    columns, rows, key = records
    query = text(
        f"SELECT {key}, pg_catalog.record_send(ROW({columns})) FROM {rows} "
        f"AND {key} > :last_key ORDER BY {key} LIMIT {_ROWS_PER_READ}"
    )
    last_key = -1
    while batch := db.execute(query, parameters | {"last_key": last_key}).all():
        yield from (bytes(row) for _, row in batch)
        last_key = batch[-1][0]


def enrolments(db: Connection, mark: FingerprintMark, ids: Sequence[str]) -> dict[str, bytes]:
    """Return, by id and in binary, the enrolments among `ids` that came before the mark."""
    rows = db.execute(_ENROLMENTS, mark.parameters | {"ids": list(ids)})
    return {participant_id: bytes(row) for participant_id, row in rows}


def participant_digests(
    db: Connection, mark: FingerprintMark, ids: Sequence[str]
) -> dict[str, str]:
    """Return, by participant, a hash of the records up to the mark that an erasure would delete."""
    hashes = {participant_id: hashlib.sha256() for participant_id in ids}

    def hash_rows(records: _ParticipantRecords, **parameters: object) -> None:
        """Feed each of these records into its participant's hash."""
        columns, rows = records
        query = text(f"SELECT participant_id, pg_catalog.record_send(ROW({columns})) FROM {rows}")
        result = db.execute(query, mark.parameters | {"ids": list(ids)} | parameters)
        for participant_id, row in result:
            hashes[participant_id].update(row)

    def hash_posteriors(learner: str, last_version: int) -> None:
        """Feed one model's posteriors into the hashes, a few versions at a time."""
        versions = list(range(last_version + 1))
        for first in versions[::_VERSIONS_PER_READ]:
            batch = versions[first : first + _VERSIONS_PER_READ]
            hash_rows(_POSTERIORS, learner=learner, versions=batch)

    for records in _PARTICIPANT_RECORDS:
        hash_rows(records)
    hash_posteriors(FIRST_LEARNER, mark.version)
    for learner, version in mark.other_versions.items():
        hash_rows(_FURTHER_USES, learner=learner, version=version)
        hash_posteriors(learner, version)
    return {participant_id: digest.hexdigest() for participant_id, digest in hashes.items()}
