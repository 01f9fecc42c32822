"""Record a report and the reward that it carries. A point has one report, for ever."""

from typing import Annotated, Any, NamedTuple

from pydantic import Field, WithJsonSchema
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions import answers
from app.service.decisions.answers import Decision
from app.service.decisions.refusals import Disagreement, noticing_refusals
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Stored
from app.store.decisions import records, traces
from app.store.decisions.records import StoredDecision, StoredReport, StoredReward
from app.trial.fields import Input, Whole
from app.trial.participants.report_notes import reward_notes
from app.trial.protocol import ranges
from app.trial.protocol.keys import DESIGNS
from app.trial.records.seals import as_jsonb
from app.trial.schedule.calendar import Point
from app.trial.states.custom import CustomReport
from app.trial.states.design import Report
from app.trial.states.miwaves import MiWavesReport

_REPORT_FORMS = [MiWavesReport.model_json_schema(), CustomReport.model_json_schema()]


class NewReport(Input):
    day: Whole = Field(ge=1, description="1 on the participant's start date.")
    time_of_day: str = Field(description="`morning` or `evening`, or a custom design's own.")
    # Untyped here, so that it is stored as received; the study's design checks it.
    report: Annotated[dict[str, Any], WithJsonSchema({"anyOf": _REPORT_FORMS})] = Field(
        default_factory=dict
    )


class Submission(NamedTuple):
    point: Point
    as_received: dict[str, Any]
    report: Report


def receive(
    runtime: Runtime, db: Connection, sender: Sender, new: NewReport
) -> tuple[Locked, Submission]:
    """Admit the sender, read the report, and lock its participant."""
    key, _ = sender.admit(runtime, db)
    rules = runtime.study_in(db, key.study_id, version=1).rules  # all versions read it alike
    point = rules.schedule.point_at(new.day, new.time_of_day)
    sent = Submission(point, as_jsonb(new.report), rules.protocol.read_report(new.report))
    return lock(runtime, db, key, point.index), sent


def submit_report(runtime: Runtime, sender: Sender, new: NewReport) -> Stored[answers.Report]:
    """A report without a decision: the closing one, or one that comes late."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        participant, sent = receive(runtime, db, sender, new)
        if stored := repeated_report(db, participant, sent):
            return Stored(answers.Report.of(stored), created=False)
        report, reward = take_report(participant, sent)
        participant.check_taking_records()
        follows_a_decision = sent.point.index - 1 in participant.history.actions
        participant.calendar.check_report(sent.point, participant.now, follows_a_decision)
        spread = participant.history.spread
        records.add(db, participant.study.seed, participant.key, spread, report, reward)
    return Stored(answers.Report.of(report), created=True)


def repeated_report(db: Connection, participant: Locked, sent: Submission) -> StoredReport | None:
    """The stored report that it repeats, or None if it is its point's first.

    A repeat is not held to the ranges, which may have been amended since.
    """
    if not participant.standing.point_reported:
        return None
    protocol = participant.study.protocol
    stored = traces.report(db, participant.key, sent.point.index)
    if (earlier := protocol.read_report(stored.report)) == sent.report:
        return stored
    ranges.check_report(protocol, sent.report)
    difference = "a different report"
    only_a_reward = earlier.reward() is not None and not earlier.numbers()
    if protocol.design == "custom" and (only_a_reward or earlier.reward() != sent.report.reward()):
        route = f"/decisions/{sent.point.index - 1}/reward"
        difference += f". Send a reward that is early, late or revised to {route}"
    decision = traces.decision(db, participant.key, sent.point.index)
    raise conflicting(sent, difference, answer_of(decision, stored) if decision else None)


def conflicting(sent: Submission, difference: str, answer: Decision | None) -> Disagreement:
    refused = {**vars(sent.point), "report": sent.as_received}
    detail = f"this point is already stored with {difference}"
    return Disagreement("conflicting_report", detail, refused, answer)


def answer_of(decision: StoredDecision, report: StoredReport) -> Decision:
    return Decision.of(decision, notes=report.notes)


def take_report(participant: Locked, sent: Submission) -> tuple[StoredReport, StoredReward | None]:
    """Add it to the participant's history. Returns what to store: it, and its reward if any."""
    protocol, history = participant.study.protocol, participant.history
    study_id, who = participant.key
    position = participant.standing.log_position
    report = StoredReport(
        study_id,
        who,
        **vars(sent.point),
        sequence=next(participant.sequence),
        report=sent.as_received,
        notes=[
            *ranges.check_report(protocol, sent.report),
            *DESIGNS[protocol.design].doubts(sent.as_received),
            *reward_notes(history, sent.point.index, sent.report),
        ],
        received_at=participant.now,
        log_position=position,
    )
    reward = history.add_report(sent.point.index, sent.report)
    return report, StoredReward(study_id, who, *reward, position) if reward else None
