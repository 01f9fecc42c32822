"""A study in long form: a row for each participant and decision point."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from datetime import date

from sqlalchemy import Connection, RowMapping

from app.service.runtime import Runtime, Study
from app.store.audit import snapshots, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.id_ranges import id_ranges
from app.tabular.writer import csv_line

_COLUMNS = {
    "participant_id": "As enrolled. A ' comes first where a spreadsheet would run it as a formula.",
    "participant_number": "1, 2, … in the order of the ids in this file; safe to read as a number.",
    "index": "The decision point t, from 1. Points whose day has not begun are left out.",
    "day": "1 on the participant's start date.",
    "time_of_day": "The point's name within its day.",
    "date": "The participant's local date.",
    "status": "decided, reported (but not decided), pending, missed, withdrawn or outside_consent.",
    "decided_at": "In UTC, on the study's clock.",
    "available": "1 if the point was randomised; 0 if it was unavailable or has no decision.",
    "probability": "Of action 1; 0 where available is 0.",
    "action": "1 if a message was assigned; 0 where available is 0.",
    "reward": "The outcome of this point, from the next report. Empty if there was none.",
    "engineered_reward": "The reward less the action's assumed cost, as the policy learned it.",
    "dosage": "A weighted average of the six actions before this point.",
    "policy": "rebandit, blr or fixed.",
    "policy_version": "The version that gave the probability.",
    "advantage_mean": "The policy's estimate of a message's net benefit.",
    "advantage_variance": "That estimate's posterior variance.",
    "fallback": "1 if the policy failed, and the fallback probability was used.",
    "delivery": "The furthest that the message got: opened, shown or failed. Empty if not known.",
}


def export(runtime: Runtime, actor: Actor, study: Study, reason: str | None) -> Generator[str]:
    """CSV, in pieces, from one snapshot. It is logged before the first piece."""
    with runtime.limits.exports.one():
        with runtime.requests.begin() as db:
            staff_actions.log(db, actor, "export", study.id, reason=reason)
        with snapshots.snapshot(runtime.jobs) as db:
            yield from _pieces(db, study)


def data_dictionary(study: Study) -> str:
    return "".join(map(csv_line, [("column", "meaning"), *column_meanings(study).items()]))


def column_meanings(study: Study) -> dict[str, str]:
    states = {
        column: f"The state at the decision, from {allowed.min:g} to {allowed.max:g}."
        for column, allowed in zip(
            _state_columns(study), study.protocol.state.values(), strict=True
        )
    }
    return _COLUMNS | states


def _pieces(db: Connection, study: Study) -> Iterator[str]:
    yield csv_line([*_COLUMNS, *_state_columns(study)])
    before = 0
    for ids in id_ranges(db, study.id, study.protocol.last_index):
        numbers = {who: number for number, who in enumerate(ids.enrolled, start=before + 1)}
        before += len(numbers)
        yield "".join(csv_line(_cells(study, p, numbers)) for p in snapshots.points_in(db, ids))


def _state_columns(study: Study) -> list[str]:
    columns: list[str] = []
    for name in study.protocol.state:
        while name in _COLUMNS or name in columns:
            name = f"state_{name}"
        columns.append(name)
    return columns


def _cells(study: Study, point: RowMapping, numbers: Mapping[str, int]) -> Iterable[object]:
    row = dict(point) | {
        "participant_number": numbers[point["participant_id"]],
        "policy": study.protocol.policy,
        **{name: point[name] or 0 for name in ("available", "probability", "action")},
    }
    yield from (v.isoformat() if isinstance(v := row[name], date) else v for name in _COLUMNS)
    yield from ((point["state"] or {}).get(name) for name in study.protocol.state)
