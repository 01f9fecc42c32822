"""Refusals: each has a stable code for programs, and a sentence that names the cause."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

_MAX_PROBLEMS_SHOWN = 10
_MAX_NAME_LENGTH = 60
# Our words for some types of pydantic's errors.
_REWORDED = {
    "extra_forbidden": "unknown key",
    "missing": "required",
    "model_type": "must be an object",
    "model_attributes_type": "must be an object",
}
# What was expected, by the type of error that text gives in place of a number or a boolean.
_UNQUOTED = {"int_type": "a whole number", "float_type": "a number", "bool_type": "true or false"}

Code = Literal[
    "already_started", "clock_backwards", "clock_is_live", "conflicting_report",
    "conflicting_reply", "conflicting_reward", "dispatched",
    "database_unavailable", "decision_not_found", "erased", "forbidden",
    "incident_not_found", "incident_resolved", "internal_error", "invalid_input", "invalid_json",
    "invalid_table", "job_not_found", "key_not_found", "method_not_allowed", "no_message",
    "no_notification_time", "not_ahead", "not_estimable", "not_found", "not_qualified",
    "out_of_order", "outside_consent", "participant_exists", "participant_not_found",
    "past_last_day", "phone_in_use", "policy_not_found", "protocol_changed", "protocol_not_found",
    "reply_not_found",
    "stage_not_found", "study_closed", "study_exists", "study_not_found", "too_early", "too_large",
    "too_late", "too_many_deliveries", "too_many_points", "too_many_requests", "unauthenticated",
    "update_failed", "withdrawn", "wrong_clock",
    "not_dispatched",
    "no_channel", "number_in_use", "sms_unavailable",
]  # fmt: skip


class Refusal(Exception):
    """A request that is turned down, with a `code` for programs and a `detail` for people."""

    def __init__(self, code: Code, detail: str) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail


class Invalid(Refusal):
    """The input is wrong in itself."""


class Conflict(Refusal):
    """The input is well formed, but the trial's state or rules do not allow it."""


class NotFound(Refusal):
    """The request names something that does not exist."""


class Unavailable(Refusal):
    """Nothing is wrong with the request: send it again."""


def invalid_fields(problems: Iterable[Mapping[str, Any]], within: str = "") -> Invalid:
    """Return one refusal that names each field in pydantic's errors, and repeats no value.

    `within` is the path of the value that was checked, and is put before each field's name.
    """
    sentences = [_describe(problem, within) for problem in problems]
    if len(sentences) > _MAX_PROBLEMS_SHOWN:
        sentences[_MAX_PROBLEMS_SHOWN:] = [f"and {len(sentences) - _MAX_PROBLEMS_SHOWN} more"]
    return Invalid("invalid_input", "; ".join(sentences))


def _describe(problem: Mapping[str, Any], within: str) -> str:
    """Word one of pydantic's errors as "path.of.field: what is wrong"."""
    path = ".".join(
        str(step)[:_MAX_NAME_LENGTH] for step in (within, *problem["loc"]) if step != ""
    )
    message = _REWORDED.get(problem["type"], problem["msg"].removeprefix("Value error, "))
    if isinstance(problem.get("input"), str) and problem["type"] in _UNQUOTED:
        message = f"must be {_UNQUOTED[problem['type']]}, written without quotes"
    return f"{path}: {message}" if path else message
