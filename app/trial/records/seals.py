"""Seals on what an audit cannot recompute. Without the study's seed, nobody can renew one.

Stored seals must verify for ever, so neither the encoding nor a list of inputs may change.
"""

import json
import math
import re
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np

from app.trial.assignment.draw import keyed_hash

SealedFields = tuple[str, ...]  # the names of the fields that a seal covers, in order

_POINT = ("participant_id", "index", "sequence")
REPORT = (*_POINT, "report", "received_at", "log_position", "notes")
DECISION = (
    *_POINT, "requested_available", "available", "policy_version", "fallback", "decided_at",
    "log_position", "software_version", "recorded_at",
)  # fmt: skip
# A report or a decision is also sealed with each of these that it has.
TIMING = ("at", "utc_offset", "assumed_report", "budget", "text_id")
STUDY = ("id", "clock", "starts_at", "created_at", "sealed_since")
PROTOCOL = ("version", "format", "document")
ENROLMENT = (
    "id", "enrolled_at", "log_position", "start_date", "timezone", "consent_start_date",
    "consent_end_date", "notification_times", "status", "status_since", "paused_until", "excluded",
    "erased",
)  # fmt: skip
ALLOCATION = (
    "participant_id", "number", "stage", "arm", "basis", "cause", "stratum", "block", "place",
    "period", "day", "allocated_at", "log_position", "last_sequence", "plan_count",
)  # fmt: skip
DELIVERY = (
    "participant_id", "index", "number", "status", "occurred_at", "detail", "received_at",
    "log_position",
)  # fmt: skip
REWARD = (
    *_POINT, "revision", "reward", "reward_sent", "received_at", "corrected_by", "reason",
    "log_position",
)  # fmt: skip
OUTCOME = (
    *_POINT, "name", "revision", "value", "value_sent", "received_at", "corrected_by", "reason",
    "log_position",
)  # fmt: skip
PLAN = (
    "participant_id", "index", "number", "moment", "at", "utc_offset", "unavailable_reason",
    "cause", "stage", "requested_available", "withheld", "told_at", "caused_by", "changed_at",
    "last_sequence", "log_position",
)  # fmt: skip
READING = (*_POINT, "number", "meaning", "reward", "received_at", "log_position")
ATTRIBUTES = ("participant_id", "version", "attributes", "log_position")
LOG_ENTRY = (
    "number", "actor", "key_id", "action", "subject", "reason", "recorded_at", "changed_at",
    "before", "after", "details",
)  # fmt: skip
POLICY = (
    "version", "job_id", "rewards_used", "population", "hyperparameters", "sealed_fit", "restarted",
    "software_version", "published_at", "log_position",
)  # fmt: skip


def seal(study_seed: str, record: object, inputs: SealedFields, *context: object) -> bytes:
    """Return the seal of a record's fields that `inputs` names, followed by any `context`."""
    return seal_values(study_seed, [*(getattr(record, name) for name in inputs), *context])


def with_timing(record: object, inputs: SealedFields) -> SealedFields:
    """Return the inputs, followed by each of the `TIMING` fields that the record has set."""
    return (*inputs, *(name for name in TIMING if getattr(record, name, None) is not None))


def tally(study_seed: str, study_id: str, participant_id: str | None, count: int) -> bytes:
    """Seal how many deliveries a participant has or, with None, how long the study's log is.

    So the last delivery or log entry cannot be removed unseen. Each record's own seal covers the
    tally before it, so a forged tally still shows after the next has replaced it.
    """
    return seal_values(study_seed, ["tally", study_id, participant_id, count])


def plans_tally(study_seed: str, participant_id: str, count: int, reviewed: int | None) -> bytes:
    """Seal how many plans a participant has, so that no cancellation can be removed unseen.

    `reviewed` is the log position at their last review, or None if no point was still to come.
    """
    return seal_values(study_seed, ["plans", participant_id, count, reviewed])


def stages_tally(study_seed: str, participant_id: str, stages: object) -> bytes:
    """Seal what became of a participant in each stage so far, so that none can be undone unseen."""
    return seal_values(study_seed, ["stages", participant_id, stages])


def seal_values(study_seed: str, values: Sequence[object]) -> bytes:
    """Return the first 16 bytes of the keyed hash of these values, written as compact JSON."""
    text = _NEGATIVE_ZERO.sub("", _encode(list(values)))  # as JSONB does
    # The text ends in "]" and a draw's message never does, so no seal gives a draw away.
    return keyed_hash(study_seed, text)[:16]


def as_jsonb(value: Any) -> Any:
    """Return a JSON value as PostgreSQL's JSONB will give it back, so that its seal holds.

    There, 1e20 is a whole number, and -0.0 is 0.0.
    """
    if isinstance(value, dict):
        return {name: as_jsonb(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(as_jsonb, value))
    if not isinstance(value, float):
        return value
    if math.isinf(value):  # such as 1e999, in a field that nothing reads
        return repr(value)
    return int(Decimal(repr(value))) if abs(value) >= 1e16 else value + 0.0


def _as_json(value: Any) -> object:
    """Convert a time, date, array or bytes, which JSON lacks, to the form in which it is sealed."""
    if isinstance(value, datetime):
        return value.timestamp()
    if isinstance(value, date):
        return value.isoformat()
    return value.tolist() if isinstance(value, np.ndarray) else bytes(value).hex()


_NEGATIVE_ZERO = re.compile(r"-(?=0\.0[,}])")
_encode = json.JSONEncoder(sort_keys=True, separators=(",", ":"), default=_as_json).encode
