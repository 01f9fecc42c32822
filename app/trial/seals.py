"""Seals on what an audit cannot recompute. Without the study's seed, nobody can renew one."""

import json
import re
from datetime import datetime

from app.trial.draw import keyed_hash

_POINT = ("participant_id", "index", "sequence")
REPORT_INPUTS = (*_POINT, "report", "received_at")
DECISION_INPUTS = (
    *_POINT,
    "requested_available",
    "available",
    "policy_version",
    "fallback",
    "decided_at",
)

_NEGATIVE_ZERO = re.compile(r"-(?=0\.0[,}])")
_encode = json.JSONEncoder(sort_keys=True, separators=(",", ":"), default=datetime.timestamp).encode


def seal(study_seed: str, record: object, inputs: tuple[str, ...]) -> bytes:
    text = _NEGATIVE_ZERO.sub(
        "", _encode([getattr(record, name) for name in inputs])
    )  # as JSONB does
    # The text ends in "]" and a draw's message in a digit, so no seal gives a draw away.
    return keyed_hash(study_seed, text)[:16]
