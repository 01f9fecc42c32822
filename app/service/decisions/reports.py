"""Record a report and the reward that it carries. A point has one report, for ever."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Annotated, Any, NamedTuple

from pydantic import Field, WithJsonSchema
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions import answers, outcomes
from app.service.decisions.answering import answer_of
from app.service.decisions.answers import Decision
from app.service.decisions.confirming import confirm
from app.service.decisions.locating import NamedPoint, locate
from app.service.decisions.refusals import Disagreement, noticing_refusals
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime, StoreResult
from app.store.decisions import plans, records, traces
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.store.monitoring import incidents
from app.trial.errors import Conflict
from app.trial.participants.report_notes import reward_notes
from app.trial.protocol import ranges
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.records.seals import as_jsonb
from app.trial.schedule.calendar import offset_of
from app.trial.schedule.clocks import check_clock, check_sending_clock
from app.trial.schedule.points import Point
from app.trial.states.custom import CustomReport
from app.trial.states.design import Report
from app.trial.states.miwaves import MiWavesReport

_REPORT_FORMS = [MiWavesReport.model_json_schema(), CustomReport.model_json_schema()]


class NewReport(NamedPoint):
    """What the app reports at one decision point."""

    # Untyped here, so that it is stored as received; the study's design checks it.
    report: Annotated[dict[str, Any], WithJsonSchema({"anyOf": _REPORT_FORMS})] = Field(
        default_factory=dict
    )


class Submission(NamedTuple):
    """A report that has been parsed, and the point that it is for."""

    point: Point
    as_received: dict[str, Any]
    report: Report
    at: datetime | None = None  # on the phone's clock


class ReportRecords(NamedTuple):
    """The new rows that a report brings: itself, and the previous point's reward and outcomes."""

    report: StoredReport | None = None
    reward: StoredReward | None = None
    outcomes: Sequence[StoredOutcome] = ()


def receive(
    runtime: Runtime, db: Connection, sender: Sender, new: NewReport
) -> tuple[LockedParticipant, Submission]:
    """Admit the sender, find the point, parse the report, and lock its participant."""
    key, _ = sender.admit(runtime, db)
    # All versions of a protocol number the points, and read a report, alike.
    first_protocol = runtime.study_in(db, key.study_id, version=1).protocol
    point = locate(runtime, db, key, first_protocol.schedule, new)
    if point.component in first_protocol.dispatched:
        detail = "the service decides this point itself; send its states to /state"
        raise Conflict("dispatched", detail)
    report = ranges.read_strictly(first_protocol, new.report)
    participant = lock(runtime, db, key, point.index)
    if not participant.row.point_reported:  # a repeat gets its stored answer
        check_sending_clock(new.at, new.sent_at, participant.now)
    at = new.at and participant.calendar.on_the_phone(new.at)
    return participant, Submission(point, as_jsonb(new.report), report, at)


def submit_report(runtime: Runtime, sender: Sender, new: NewReport) -> StoreResult[answers.Report]:
    """Store a report without a decision: the closing one, or one that comes late."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        participant, sent = receive(runtime, db, sender, new)
        if stored := repeated_report(db, participant, sent):
            return StoreResult(answers.Report.of(stored, at=stored.local_at), created=False)
        report = add_report(db, participant, sent)
        if sent.point.index in participant.history.plans:
            confirm(runtime, db, participant, sent.point, sent.at)
    return StoreResult(answers.Report.of(report, at=report.local_at), created=True)


def add_report(
    db: Connection, participant: LockedParticipant, sent: Submission, more_notes: Sequence[str] = ()
) -> StoredReport:
    """Check and store a point's first report, with no new decision, and return it."""
    report, new_records = prepare_report(db, participant, sent, more_notes)
    point = sent.point
    now = participant.now
    history = participant.history
    previous = history.previous(point.index)
    follows_a_decision = previous in history.actions
    is_earlier = point.index < participant.row.last_reported
    check_takes_data_of(db, participant, previous, is_late=follows_a_decision or is_earlier)
    check_clock(sent.at, now, may_be_late=True)
    calendar = participant.settings.calendar(history.protocol.schedule, sent.at)
    calendar.check_report(point, max(now, sent.at or now), follows_a_decision)
    store(db, participant, new_records)
    return report


def check_takes_data_of(
    db: Connection, participant: LockedParticipant, index: int, is_late: bool = True
) -> None:
    """Refuse data about the point at `index` if the study or the participant takes no more.

    The data counts as new, and not as late, if a withdrawal cancelled the point's decision.
    """
    if is_late and participant.settings.status == "withdrawn":
        planned = plans.in_force(db, participant.key, index, index).get(index)
        is_late = not (planned and planned.plan.is_cancelled)
    participant.check_taking_records(is_late)


def repeated_report(
    db: Connection, participant: LockedParticipant, sent: Submission
) -> StoredReport | None:
    """Return the stored report that this one repeats, or None if it is its point's first.

    A report that differs is refused. A repeat is not held to the ranges, which may have been
    amended since. Unknown fields that are kept, such as a battery level, may differ.
    """
    if not participant.row.point_reported:
        return None
    keys = participant.rules_at(sent.point).keys
    stored = traces.report(db, participant.key, sent.point.index)
    earlier = keys.read_report(stored.report)
    stored_outcomes = _outcomes_as_sent(keys, stored.report)
    same_outcomes = stored_outcomes == _outcomes_as_sent(keys, sent.as_received)
    stored_unknown = set(ranges.unknown_fields(keys, stored.report))
    sent_unknown = set(ranges.unknown_fields(keys, sent.as_received))
    unknown_allowed = keys.extra_fields == "keep" or sent_unknown <= stored_unknown
    if earlier == sent.report and same_outcomes and unknown_allowed:
        return stored
    ranges.check_report(keys, sent.as_received, sent.report)
    difference = "a different report"
    only_a_reward = earlier.reward() is not None and not earlier.given()
    reward_differs = only_a_reward or earlier.reward() != sent.report.reward()
    if (keys.design == "custom" and reward_differs) or not same_outcomes:
        is_event = sent.point.component in participant.study.rules.schedule.triggered
        rewarded = sent.point.index if is_event else participant.history.previous(sent.point.index)
        route = f"/decisions/{rewarded}/reward"
        difference += f". Send a reward or outcome that is early, late or revised to {route}"
    decision = traces.decision(db, participant.key, sent.point.index)
    answer = answer_of(db, participant, decision, stored) if decision else None
    raise conflicting(sent, difference, answer)


def _outcomes_as_sent(keys: ResolvedKeys, report: Mapping[str, Any]) -> list[object]:
    """Return the report's raw value for each of the protocol's outcomes, or None for it.

    They are not checked, since an outcome may be newer than a stored report that has its name.
    """
    values = report["outcomes"] if isinstance(report.get("outcomes"), dict) else {}
    return [values.get(name) for name in keys.outcomes]


def conflicting(sent: Submission, difference: str, answer: Decision | None) -> Disagreement:
    """Return the refusal of a request that differs from what its point has stored."""
    point = {name: value for name, value in vars(sent.point).items() if value is not None}
    refused = {**point, "report": sent.as_received}
    detail = f"this point is already stored with {difference}"
    return Disagreement("conflicting_report", detail, refused, answer)


def prepare_report(
    db: Connection, participant: LockedParticipant, sent: Submission, more_notes: Sequence[str] = ()
) -> tuple[StoredReport, ReportRecords]:
    """Check a new report, add it to the participant's history, and return the rows to store.

    The first result is the report's own row, which the second holds too.
    """
    keys = participant.rules_at(sent.point).keys
    history = participant.history
    index = sent.point.index
    position = participant.row.log_position
    sequence = next(participant.sequence)
    notes = ranges.check_report(keys, sent.as_received, sent.report)
    notes += DESIGNS[keys.design].doubts(sent.as_received)
    notes += reward_notes(history, index, sent.report)
    sent_outcomes = ranges.outcomes_in(keys, sent.as_received)
    new_outcomes, notes_on_unused = outcomes.from_report(db, participant, index, sent_outcomes)
    report = StoredReport(
        *participant.key,
        **vars(sent.point),
        sequence=sequence,
        report=sent.as_received,
        notes=[*notes, *notes_on_unused, *more_notes],
        at=sent.at,
        utc_offset=offset_of(sent.at),
        received_at=participant.now,
        log_position=position,
    )
    reward = history.add_report(index, sent.report)
    study_id, participant_id = participant.key
    stored_reward = StoredReward(study_id, participant_id, *reward, position) if reward else None
    return report, ReportRecords(report, stored_reward, new_outcomes)


def store(
    db: Connection,
    participant: LockedParticipant,
    new_records: ReportRecords,
    decision: StoredDecision | None = None,
) -> None:
    """Store a report's rows and any decision, and tell staff of each new unknown field."""
    study = participant.study
    report, reward, new_outcomes = new_records
    history = participant.history
    records.add(db, study.seed, participant.key, history, report, reward, decision, new_outcomes)
    if report and report.notes:
        for path in ranges.unknown_fields(history.keys_at(report.index), report.report):
            # Told once: if every report counted, all phones would queue for the incident's row.
            evidence = {"field": path}
            if not incidents.is_known(db, study.id, "extra_fields", evidence):
                detail = f"reports have a field {path!r}, which is stored and not used"
                incidents.record(db, study.id, "extra_fields", detail, evidence=evidence)
