"""A study in long form: a row for each participant and decision point."""

import json
import re
from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from datetime import date
from functools import cache
from typing import Any, NamedTuple

from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.audit.export_allocations import Allocations, allocation_columns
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
from app.trial.states.state_rules import Category
from app.trial.wording import plain

_COLUMNS = {
    "participant_id": "As enrolled. A ' comes first where a spreadsheet would run it as a formula.",
    "participant_number": "1, 2, … in the order of the ids in this file; safe to read as a number.",
    "index": "The decision point t, from 1. Future points are left out, unless decided ahead.",
    "day": "1 on the participant's start date.",
    "time_of_day": "The point's name within its day.",
    "date": "The participant's local date.",
    "status": "decided, reported (but not decided), pending, missed, withdrawn, outside_consent, "
    "closed (the study was), not_scheduled (not on that day or in that arm, or past the last day "
    "then in force) or lost (with the database, so a message may or may not have been sent). Of "
    "points decided ahead: unconfirmed (the phone has not reported on it) or cancelled.",
    "decided_at": "In UTC, on the study's clock.",
    "available": "1 if the point was available; 0 if it was not, or has no decision. It was "
    "randomised only if its probability is also strictly between 0 and 1.",
    "probability": "Of action 1; 0 where available is 0.",
    "action": "1 if a message was assigned; 0 where available is 0.",
    "reward": "The outcome of this point, as last corrected. Empty if none, or retracted.",
    "engineered_reward": "The reward less the action's assumed cost, as the policy learned it.",
    "dosage": "A weighted average of the six actions before this point.",
    "policy": "rebandit, blr, fixed or budget, by the point's protocol version, or the latest.",
    "policy_version": "The version that gave the probability.",
    "advantage_mean": "The policy's estimate of a message's net benefit.",
    "advantage_variance": "That estimate's posterior variance.",
    "fallback": "1 if the policy failed, and the fallback probability was used.",
    "delivery": "The furthest that the message got: opened, shown or failed. Empty if not known.",
}
# These follow the states, so that no released column moves or loses its name.
_LATER_COLUMNS = {
    "protocol_version": "The version under which the point was decided.",
    "unavailable_reason": "Why it was not available: requested, paused, study_paused, ended, lost, "
    "not_scheduled, stale, cancelled, or a limit.",
    "excluded": "1 for someone who is excluded. They are in the file only if that was asked for.",
    "warm_up": "1 if the warm-up's probability was used.",
    "message": "The kind of message, where the protocol has kinds and one was assigned.",
    "message_probability": "Of that kind, given that a message was assigned.",
    "reward_sent": "The reward as it was sent, before any clipping.",
    "reward_revision": "How many times the reward has been corrected.",
}
# These come last, and only where the protocol has `wear`.
_WEAR_COLUMNS = {
    "slow_dosage": "A weighted average of the actions in the `wear.window` points before this one.",
    "delayed_effect": "The part of advantage_mean that is a message's effect on later points.",
    "wear_effect": "The part of delayed_effect that comes from later messages working less well.",
}
# Most of these are there only where the protocol needs them.
_DESIGN_COLUMNS = {
    "arm": "The participant's arm.",
    "stratum": "The attributes, as given at enrolment, within which arms were balanced.",
    "component": "The intervention that the point belongs to.",
    "step": "Counts the component's scheduled points, or its events by their time, from 1.",
    "at": "When the phone asked, on its clock, if it said; or the planned time, if unconfirmed.",
    "decided_ahead": "1 if it was decided ahead, from the states that were known then.",
    "budget_spent": "The sum of the day's earlier probabilities.",
    "points_left": "How many more points the budget counted on that day.",
}
# Each factor has these three columns. The keys are what follows `factor_NAME`.
_FACTOR_COLUMNS = {
    "": "The factor's level, where a message was assigned.",
    "_probability": "Of that level, given that a message was assigned.",
    "_position": "That level's place in the protocol, from 1.",
}
# These three are only there if some version of the protocol decides ahead.
_CANCELLED_BY = (
    "For a cancelled point, the stop or the limit that cancelled it, `moved` or `new_stage`."
)
_TO_COME = "1 if it was decided ahead, and its time had not come at this export. Leave it out."
_WITHHELD = (
    "1 if the point counts with its drawn action, though the phone was told to show nothing: it "
    "asked when a stop, a limit, a new stage or only_after forbade the message."
)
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
        draw_due_stages(runtime, study)
        catch_up(runtime, study.id)  # or a point that a stop has just cancelled could still stand
        with snapshot(runtime.jobs) as db:
            yield from _csv_pieces(runtime, db, study, excluded)


def export_without_ids(runtime: Runtime, db: Connection, study: Study) -> Iterator[str]:
    """Yield the export in pieces from this snapshot, with each id replaced by its number.

    It is for analyses within the service, whose warnings may quote an id. It is not logged.
    """
    return _csv_pieces(runtime, db, study, excluded=False, with_ids=False)


def outcome_heading(study: Study, outcome: str) -> str:
    """Return the heading of a further outcome's column, whose usual name a state may have taken."""
    pattern = re.compile(f"(rebandit_)*outcome_{re.escape(outcome)}")
    return next(filter(pattern.fullmatch, reversed(_meanings(study, decides_ahead=False))))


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


def data_dictionary(runtime: Runtime, study: Study) -> str:
    """Return a CSV that says what each of the export's columns means."""
    meanings = column_meanings(runtime, study)
    return "".join(map(csv_line, [("column", "meaning"), *meanings.items()]))


def column_meanings(runtime: Runtime, study: Study) -> dict[str, str]:
    """Return what each of the export's columns means, in their order."""
    return _meanings(study, runtime.read(snapshots.ever_decides_ahead, study.id))


def _meanings(study: Study, decides_ahead: bool) -> dict[str, str]:
    """Return the meaning of each of the export's columns, by name and in their order.

    A column whose name is already taken gets a prefix.
    """
    meanings = dict(_COLUMNS)

    def add(name: str, prefix: str, meaning: str) -> None:
        """Add a column, with the prefix repeated until its name is free."""
        while name in meanings:
            name = prefix + name
        meanings[name] = meaning

    design = _design_columns(study.protocol)
    version_remark = " in the latest protocol version" if study.protocol_version > 1 else ""
    for name, rule in study.protocol.state.items():
        allowed = study.rules.keys.range_of(name)
        limits = f"from {plain(allowed.min)} to {plain(allowed.max)}{version_remark}"
        limits = f"which is {rule}" if isinstance(rule, Category) else limits
        add(
            f"state_{name}" if name in design else name,
            "state_",
            f"The state at the decision, {limits}: {rule.meaning()}.",
        )
    for name, meaning in _LATER_COLUMNS.items():
        add(name, "rebandit_", meaning)
    for name in _sent_states(study.protocol):
        add(f"{name}_sent", "rebandit_", f"{name} as it was sent, before clipping or a default.")
    for name, meaning in _WEAR_COLUMNS.items() if study.protocol.wear else ():
        add(name, "rebandit_", meaning)
    for name in _sent_states(study.protocol):
        add(f"{name}_closing", "rebandit_", f"At the last point: {name} in the closing report.")
    for name, allowed in study.protocol.all_outcomes.items():
        meaning = (
            f"A further outcome of this point, from {allowed}{version_remark}, as last corrected."
        )
        add(f"outcome_{name}", "rebandit_", meaning)
    for name in _design_columns(study.protocol):
        add(name, "rebandit_", _DESIGN_COLUMNS[name])
    for name in study.protocol.factor_names:
        for ending, meaning in _FACTOR_COLUMNS.items():
            add(f"factor_{name}{ending}", "rebandit_", meaning)
    if decides_ahead:
        add("cancelled_by", "rebandit_", _CANCELLED_BY)
        add("withheld", "rebandit_", _WITHHELD)
        add("to_come", "rebandit_", _TO_COME)
    for name, meaning in allocation_columns(study.protocol):
        add(name, "rebandit_", meaning)
    return meanings


def _design_columns(protocol: Protocol) -> list[str]:
    """Return the names of the columns on the design that this protocol's export has."""
    has_budget = protocol.budget or any(
        "budget" in overlay.overrides for overlay in protocol.overlays
    )
    is_needed = {
        "arm": protocol.arms,
        "stratum": protocol.stratify_by,
        "component": protocol.components,
        "step": not protocol.schedule.is_plain,
        "at": True,
        "decided_ahead": True,
        "budget_spent": has_budget,
        "points_left": has_budget,
    }
    return [name for name in _DESIGN_COLUMNS if is_needed[name]]


def _sent_states(protocol: Protocol) -> Iterable[str]:
    """Return the names of the states that the app sends as they are; a custom design has those."""
    return protocol.reported_states if protocol.design == "custom" else ()


def _csv_pieces(
    runtime: Runtime, db: Connection, study: Study, excluded: bool, with_ids: bool = True
) -> Iterator[str]:
    """Yield the export's header, and then the lines of each range of participants."""
    decides_ahead = snapshots.ever_decides_ahead(db, study.id)
    yield csv_line(_meanings(study, decides_ahead))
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
        lines = []
        for point in snapshots.points_in(db, ids, protocol.schedule):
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
            lines.append(csv_line([*cells, *plan_cells, *allocations.cells(point)]))
        yield "".join(lines)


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
    yield from (_cell(row[name]) for name in _COLUMNS)
    yield from ((row["state"] or {}).get(name) for name in protocol.state)
    yield from (row[name] for name in _LATER_COLUMNS)
    yield from ((row["state_sent"] or {}).get(name) for name in _sent_states(protocol))
    yield from (row[name] for name in _WEAR_COLUMNS if protocol.wear)
    yield from (closing.get(name) for name in _sent_states(protocol))
    yield from ((row["outcomes"] or {}).get(name) for name in protocol.all_outcomes)
    yield from (row[name] for name in _design_columns(protocol))
    for name in protocol.factor_names:
        yield from row["factors"].get(name, [None] * len(_FACTOR_COLUMNS))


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
