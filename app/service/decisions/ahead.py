"""Decide a participant's coming points now, for a phone that may be offline when they come."""

from collections.abc import Iterator
from datetime import datetime, time
from typing import Any

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions import reports
from app.service.decisions.answers import DecisionsAhead
from app.service.decisions.randomising import new_decision
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Stored
from app.store.decisions import surroundings, traces
from app.trial.assignment.availability import Asking
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input, StateValue, Whole
from app.trial.protocol import ranges
from app.trial.protocol.declaring import MOST_DAYS_AHEAD
from app.trial.protocol.keys import DESIGNS
from app.trial.records.seals import as_jsonb
from app.trial.schedule.points import Point

_REPORTS_SEARCHED = 50  # for each state's last value


class NewDecisionsAhead(Input):
    days: Whole = Field(
        ge=1, le=MOST_DAYS_AHEAD, description="At most the protocol's `ahead_days`."
    )
    state: dict[str, StateValue] = Field(
        default_factory=dict, description="In a custom design: values newer than those reported."
    )


def decide_ahead(
    runtime: Runtime, sender: Sender, new: NewDecisionsAhead
) -> Stored[DecisionsAhead]:
    """All of them are stored, or none. Those that were decided ahead before come as they are."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, _ = sender.admit(runtime, db)
        participant = lock(runtime, db, key)
        participant.check_taking_records()
        _check_days(participant, new.days)
        assumed, notes = _assumed_report(db, participant, new)
        report = participant.study.protocol.read_report(assumed)
        if is_paused := "paused" in (
            participant.standing.study.status,
            participant.settings.as_of(participant.now).status,
        ):
            notes.append("During a pause, nothing new is decided ahead.")
        answers, created = [], False
        for point, at in _coming_points(db, participant, new.days):
            decision = traces.decision(db, key, point.index)
            if decision is None and not is_paused:
                at_point = lock(runtime, db, key, point.index)._replace(now=participant.now)
                asking = Asking(point, participant.now, at=at, is_ahead=True)
                decision, created = new_decision(db, at_point, asking, report, assumed), True
                reports.store(db, at_point, reports.Taken(), decision)
            answers += [reports.answer_of(db, decision, None)] if decision else []
    return Stored(DecisionsAhead(decisions=answers, notes=notes), created)


def _check_days(participant: Locked, days: int) -> None:
    if not (most := participant.study.protocol.ahead_days):
        raise Conflict("not_ahead", "the protocol has no `ahead_days`, so nothing is decided ahead")
    if days > most:
        raise Invalid("invalid_input", f"days: must be at most {most}, the protocol's `ahead_days`")


def _assumed_report(
    db: Connection, participant: Locked, new: NewDecisionsAhead
) -> tuple[dict[str, Any], list[str]]:
    protocol, notes = participant.study.protocol, []
    known = [*surroundings.last_reports(db, participant.key, _REPORTS_SEARCHED)]
    if new.state:
        if protocol.design != "custom":
            raise Invalid("invalid_input", "state: this design takes it from the last report")
        known.append(sent := {"state": new.state})
        notes = ranges.check_report(protocol, sent, protocol.read_report(sent))
    return as_jsonb(DESIGNS[protocol.design].assumed(known, protocol.reported_states)), notes


def _coming_points(
    db: Connection, participant: Locked, days: int
) -> Iterator[tuple[Point, datetime | None]]:
    """So many days' worth from now on, each with its notification time if it has one."""
    calendar, now = participant.calendar, participant.now
    schedule, today = calendar.schedule.due, calendar.day_at(now)
    reported, end = traces.last_reported(db, participant.key), None
    for index in schedule.on_days(today, min(today + days, schedule.days)):
        point = schedule.point(index)
        at = _notification_time(participant, point)
        if index <= reported.get(point.component, 0) or (at and at < now):
            continue
        if point.component in schedule.triggered:
            continue
        if index >= (end := end or index + days * schedule.each_day):
            return
        if schedule.is_scheduled(index, calendar.start_date) and calendar.has_consent(point.day):
            _check_timed(participant, point, at)
            yield point, at


def _notification_time(participant: Locked, point: Point) -> datetime | None:
    written, calendar = (participant.settings.notification_times or {}), participant.calendar
    if point.time_of_day not in written:
        return None
    at = calendar.moment_of(point.day, time.fromisoformat(written[point.time_of_day]))
    return calendar.on_the_phone(at)


def _check_timed(participant: Locked, point: Point, at: datetime | None) -> None:
    caps = participant.rules_at(point).caps
    if at is None and any(name == "min_minutes_between_messages" for name, *_ in caps):
        raise Conflict(
            "no_notification_time",
            f"min_minutes_between_messages needs the time of {point.time_of_day}; set the "
            "participant's notification_times",
        )
