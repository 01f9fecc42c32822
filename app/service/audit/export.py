"""A study in long form: a row for each participant and decision point."""

import json
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from datetime import date
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.audit.export_allocations import Allocations
from app.service.audit.export_columns import (
    FACTOR_COLUMNS,
    FIRST_COLUMNS,
    LATER_COLUMNS,
    WEAR_COLUMNS,
    design_columns,
    lists_everyone,
    meanings_by_heading,
    sent_states,
)
from app.service.imports.storing import finish_imports
from app.service.participants.catching_up import catch_up
from app.service.participants.corrections import corrected_by
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.store.audit import snapshots, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.id_ranges import id_ranges
from app.tabular.writer import csv_line
from app.trial.assignment.levels import Drawn
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.schedule.calendar import with_offset

# A cancelled point counts as unavailable. `audit.decision_trace` keeps what was drawn.
_CANCELLED = {"unavailable_reason": "cancelled"} | dict.fromkeys(
    ("available", "probability", "action", "message", "message_probability", "factors")
)
_CHANGE_COLUMNS = (
    "number", "participant_id", "action", "changed_at", "recorded_at", "actor", "reason", "before",
    "after", "details", "old_values", "new_values",
)  # fmt: skip


class _Design(NamedTuple):
    """What a row needs of the protocol under which its point was decided."""

    policy: str
    levels: dict[str, list[str]]  # by factor, in the protocol's order


def export(
    runtime: Runtime, actor: Actor, study: Study, reason: str | None, excluded: bool = False
) -> Generator[str]:
    """Yield the study's CSV in pieces, from one snapshot. It is logged before the first piece.

    It takes one of the worker's slots for exports, and first brings the plans up to date.
    `excluded` adds the participants who are excluded, unless they are erased.
    """
    with runtime.limits.exports.slot():
        with runtime.requests.begin() as db:
            subject = "with the excluded" if excluded else None
            staff_actions.log(db, actor, "export", study.id, subject, reason)
        bring_up_to_date(runtime, study)
        with snapshot(runtime.jobs) as db:
            yield from _csv_pieces(runtime, db, study, excluded)


def bring_up_to_date(runtime: Runtime, study: Study) -> None:
    """Do the work that is due on a study's records, before a snapshot of them is handed out."""
    finish_imports(runtime, study.id)
    draw_due_stages(runtime, study)
    catch_up(runtime, study.id)  # or a point that a stop has just cancelled could still stand


def export_without_ids(runtime: Runtime, db: Connection, study: Study) -> Iterator[str]:
    """Yield the export in pieces from this snapshot, with each id replaced by its number.

    It is for analyses within the service, whose warnings may quote an id. It is not logged.
    """
    return _csv_pieces(runtime, db, study, excluded=False, with_ids=False)


def export_changes(runtime: Runtime, study: Study) -> Generator[str]:
    """Yield a CSV in pieces, with a row for each change or correction in the study."""
    with runtime.limits.exports.slot(), snapshot(runtime.jobs) as db:
        yield csv_line(_CHANGE_COLUMNS)
        for change in staff_actions.changes_and_corrections(db, study.id):
            corrected = corrected_by(db, change)
            row = vars(change) | {
                "old_values": corrected.old_values or None,
                "new_values": corrected.new_values or None,
                "participant_id": change.subject,
                "changed_at": change.changed_at or corrected.at,
            }
            yield csv_line(_cell(row[name]) for name in _CHANGE_COLUMNS)


def _csv_pieces(
    runtime: Runtime, db: Connection, study: Study, excluded: bool, with_ids: bool = True
) -> Iterator[str]:
    """Yield the export's header, and then the lines of each range of participants."""
    decides_ahead = snapshots.ever_decides_ahead(db, study.id)
    yield csv_line(meanings_by_heading(study, decides_ahead))
    for rows in export_rows(runtime, db, study, excluded, with_ids):
        yield "".join(map(csv_line, rows))


def export_rows(
    runtime: Runtime, db: Connection, study: Study, excluded: bool, with_ids: bool = True
) -> Iterator[list[list[object]]]:
    """Yield the rows of each range of participants, with their cells in the columns' order."""
    decides_ahead = snapshots.ever_decides_ahead(db, study.id)
    people_so_far = 0
    protocol = study.protocol
    protocol_at = _protocol_by_log_position(runtime, db, study)

    @cache  # the runtime keeps only a few versions, and each participant may pass through them all
    def design_of(version: int, pathway: Pathway, component: str | None) -> _Design:
        """Return the policy's name and the factors' levels, by version, pathway and component."""
        keys = runtime.study_in(db, study.id, version).protocol.keys_for(pathway, component)
        levels = {name: list(factor.shares) for name, factor in keys.factors.items()}
        return _Design(keys.learner if keys.learns else keys.allocator, levels)

    for ids in id_ranges(db, study.id, protocol.last_index):
        shown = [
            participant
            for participant in snapshots.participants_in(db, ids)
            if not participant.excluded or (excluded and not participant.erased)
        ]
        people = {
            participant.id: (number, participant)
            for number, participant in enumerate(shown, start=people_so_far + 1)
        }
        people_so_far += len(people)
        allocations = Allocations(db, protocol, ids)
        strata = allocations.strata(protocol_at)
        questions = snapshots.question_results(db, ids) if protocol.dispatched else {}
        rows = []
        for point in snapshots.points_in(db, ids, protocol.schedule, lists_everyone(protocol)):
            participant_id = point["participant_id"]
            if participant_id not in people:
                continue
            number, participant = people[participant_id]
            version = point["protocol_version"] or study.protocol_version
            pathway = Pathway.of(participant.arm, point["stages"])
            design = design_of(version, pathway, point["component"])
            row: dict[str, Any] = dict(point)
            if point["status"] == "cancelled":
                row |= _CANCELLED
            budget = point["budget"] or {}
            row |= {
                "participant_id": participant_id if with_ids else number,
                "participant_number": number,
                "policy": design.policy,
                "factors": _factor_cells(design, row["factors"] or {}),
                "at": _cell(with_offset(point["at"], point["utc_offset"])),
                "budget_spent": budget.get("spent"),
                "points_left": budget.get("points_left"),
                "arm": participant.arm,
                "stratum": strata.get(participant_id),
                **{name: row[name] or 0 for name in ("available", "probability", "action")},
            }
            plan_cells: list[object] = []
            if decides_ahead:
                plan_cells = [row["cancelled_by"], bool(row["withheld"]), bool(row["to_come"])]
            cells = _cells(protocol, row, participant.start_date)
            dispatch_cells = []
            if protocol.dispatched:
                dispatch_cells = [row["text_id"], questions.get((participant_id, row["index"]))]
            rows.append([*cells, *plan_cells, *allocations.cells(point), *dispatch_cells])
        yield rows


def _protocol_by_log_position(
    runtime: Runtime, db: Connection, study: Study
) -> Callable[[int], Protocol]:
    """Return a function that gives the protocol in force at a position of the staff log."""
    amended_at = [
        entry.number for entry in staff_actions.entries_named(db, study.id, "amend_protocol")
    ]
    under = cache(lambda version: runtime.study_in(db, study.id, version).protocol)
    return lambda position: under(1 + bisect_right(amended_at, position))


def _cells(protocol: Protocol, row: dict[str, Any], start: date) -> Iterable[object]:
    """Yield one point's cells in the order of the columns, up to those of the factors.

    `start` is the participant's start date. The row's `step` is filled in on the way.
    """
    schedule = protocol.schedule_in(row["arm"]).only(row["component"])
    index = row["index"]
    row["step"] = schedule.count(index, start) if schedule.is_scheduled(index, start) else None
    if row["component"] in schedule.triggered:
        row["step"] = row["event_number"]
    is_last = row["state_closing"] and row["step"] == schedule.count(schedule.last_index, start)
    closing = row["state_closing"] if is_last else {}
    yield from (_cell(row[name]) for name in FIRST_COLUMNS)
    yield from ((row["state"] or {}).get(name) for name in protocol.state)
    yield from (row[name] for name in LATER_COLUMNS)
    yield from ((row["state_sent"] or {}).get(name) for name in sent_states(protocol))
    yield from (row[name] for name in WEAR_COLUMNS if protocol.wear_by_component)
    yield from (closing.get(name) for name in sent_states(protocol))
    yield from ((row["outcomes"] or {}).get(name) for name in protocol.all_outcomes)
    yield from (row[name] for name in design_columns(protocol))
    for name in protocol.factor_names:
        yield from row["factors"].get(name, [None] * len(FACTOR_COLUMNS))


def _factor_cells(design: _Design, drawn: Mapping[str, Drawn]) -> dict[str, tuple[str, float, int]]:
    """Return, by factor, the level that was drawn, its probability, and its position from 1."""
    return {
        name: (
            draw["level"],
            draw["probability"],
            1 + design.levels[name].index(draw["level"]),
        )
        for name, draw in drawn.items()
    }


def _cell(value: object) -> object:
    """Return a value as the CSV has it: a dict as JSON, and a date or time in ISO format."""
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return value.isoformat() if isinstance(value, date) else value
