"""Add to a participant's records, under that participant's lock. Rows are only ever added."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from sqlalchemy import Connection, Table
from sqlalchemy.exc import DBAPIError

from app.postgres.errors import describe
from app.postgres.prepared import Prepared, Step, run
from app.store.participants import ParticipantKey
from app.store.tables import decisions, reports, rewards
from app.trial.history import History
from app.trial.protocol import Protocol

Row = Mapping[Any, Any]

_THEIRS = "study_id = :study_id AND participant_id = :participant_id"
_PARTICIPANT = """p.study_id = :study_id AND p.id = :participant_id AND (
    CAST(:key_hash AS bytea) IS NULL
    OR EXISTS (SELECT FROM keys WHERE sha256 = :key_hash AND revoked_at IS NULL)
)"""
_LOCK = Prepared(
    "lock_participant", f"SELECT FROM participants p WHERE {_PARTICIPANT} FOR NO KEY UPDATE"
)
# Apart from the lock, so that it sees what was committed while we waited for that.
_PAST_SQL = f"""
SELECT p.status, p.start_date, p.timezone, p.consent_start_date, p.consent_end_date,
       (SELECT simulated_now FROM studies WHERE id = :study_id),
       ARRAY(SELECT index FROM reports WHERE {_THEIRS}) AS reported, d.*, w.*
FROM participants p,
     (SELECT array_agg(index) AS decided, array_agg(action) AS actions
      FROM decisions WHERE {_THEIRS}) d,
     (SELECT array_agg(index) AS rewarded, array_agg(reward) AS rewards
      FROM rewards WHERE {_THEIRS}) w
WHERE {_PARTICIPANT}
"""
_PAST = Prepared("read_past", _PAST_SQL)
_PAST_AND_POSTERIOR = Prepared(
    "read_past_and_posterior",
    f"""
    SELECT past.*, latest.version, own.mean, own.advantage_covariance
    FROM ({_PAST_SQL}) past,
         (SELECT max(version) AS version FROM policies WHERE study_id = :study_id) latest
    LEFT JOIN participant_posteriors own ON (own.study_id, own.policy_version, own.participant_id)
        = (:study_id, latest.version, :participant_id)
    """,
)


def _inserting(table: Table) -> Prepared:
    names = [column.name for column in table.c if column.server_default is None]
    values = ", ".join(f":{name}" for name in names)
    return Prepared(
        f"add_{table.name}", f"INSERT INTO {table} ({', '.join(names)}) VALUES ({values})"
    )


_ADD_REPORT, _ADD_REWARD, _ADD_DECISION = map(_inserting, (reports, rewards, decisions))


class Past(NamedTuple):
    history: History
    reported: set[int]

    def next_sequence(self) -> int:
        return len(self.reported) + len(self.history.actions) + 1


def lock(db: Connection, key: ParticipantKey, key_hash: bytes | None) -> Row | None:
    """Until the transaction ends. The participant's row comes with the study's simulated time.

    If the caller's `key_hash` is given, and is revoked, nobody is found.
    """
    names = key._asdict() | {"key_hash": key_hash}
    return run(db, (_LOCK, names), (_PAST, names))


def begin_decision(db: Connection, key: ParticipantKey, key_hash: bytes) -> Row | None:
    """Begin a transaction and `lock`. The row has their posterior too, or else a `policy_error`."""
    names = key._asdict() | {"key_hash": key_hash}
    try:
        return run(db, "BEGIN", (_LOCK, names), "SAVEPOINT locked", (_PAST_AND_POSTERIOR, names))
    except DBAPIError as error:
        if db.invalidated:
            raise
        try:
            run(db, "ROLLBACK TO locked")
        except DBAPIError:  # there is no such savepoint, so it was the lock that failed
            raise error from None
        row = run(db, (_PAST, names))
        return row and row | {"policy_error": describe(error)}


def commit_decision(db: Connection, report: Row | None, reward: Row | None, decision: Row) -> None:
    features = "{" + ",".join(map(repr, decision["features"])) + "}"
    row = {**decision, "state": json.dumps(decision["state"]), "features": features}
    steps = _adding(report, reward) if report else []
    run(db, "RELEASE locked", *steps, (_ADD_DECISION, row), "COMMIT")


def add_report(db: Connection, report: Row, reward: Row | None) -> None:
    run(db, *_adding(report, reward))


def past_of(row: Row, protocol: Protocol) -> Past:
    actions = dict(zip(row["decided"] or (), row["actions"] or (), strict=True))
    earned = dict(sorted(zip(row["rewarded"] or (), row["rewards"] or (), strict=True)))
    return Past(History(protocol, actions, earned), set(row["reported"]))


def _adding(report: Row, reward: Row | None) -> list[Step]:
    first: Step = (_ADD_REPORT, {**report, "report": json.dumps(report["report"])})
    return [first, (_ADD_REWARD, reward)] if reward else [first]
