"""Record a report and the reward that it carries. A point has one report, for ever."""

from typing import Annotated, Any, NamedTuple

from pydantic import Field, WithJsonSchema
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions.refusals import ConflictingReport, noticing_refusals
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Stored
from app.store.decisions import records, traces
from app.store.decisions.records import StoredReport, StoredReward
from app.trial.calendar import Point, point_at
from app.trial.custom import CustomReport
from app.trial.design import Report
from app.trial.fields import Input
from app.trial.miwaves import MiWavesReport
from app.trial.protocol import Protocol

_REPORT_FORMS = [MiWavesReport.model_json_schema(), CustomReport.model_json_schema()]


class NewReport(Input):
    day: int = Field(ge=1, description="1 on the participant's start date.")
    time_of_day: str = Field(description="`morning` or `evening`, or a custom design's own.")
    # Untyped here, so that it is stored as received; the study's design checks it.
    report: Annotated[dict[str, Any], WithJsonSchema({"anyOf": _REPORT_FORMS})]


class Submission(NamedTuple):
    point: Point
    as_received: dict[str, Any]
    report: Report

    @classmethod
    def read(cls, protocol: Protocol, new: NewReport) -> "Submission":
        point = point_at(protocol, new.day, new.time_of_day)
        return cls(point, new.report, protocol.read_report(new.report))


def submit_report(runtime: Runtime, sender: Sender, new: NewReport) -> Stored[StoredReport]:
    """A report without a decision: the closing one, or one that comes late."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        participant = lock(runtime, db, sender.admit(runtime, db))
        sent = Submission.read(participant.study.protocol, new)
        if stored := check_report(db, participant, sent):
            return Stored(stored, created=False)
        participant.check_taking_records()
        last_decided = max(participant.history.actions, default=0)
        participant.calendar.check_report(sent.point, participant.now, last_decided)
        report, reward = take_report(participant, sent)
        records.add(db, participant.study.seed, report, reward)
    return Stored(report, created=True)


def check_report(db: Connection, participant: Locked, sent: Submission) -> StoredReport | None:
    """Returns the stored report that it repeats, or None if it is its point's first.

    A repeat is not held to the ranges, which may have been amended since.
    """
    protocol, index = participant.study.protocol, sent.point.index
    stored = traces.report(db, participant.key, index) if index in participant.reported else None
    if stored and protocol.read_report(stored.report) == sent.report:
        return stored
    sent.report.check_ranges(protocol.state, protocol.reward)
    if stored:
        decision = traces.decision(db, participant.key, index)
        raise ConflictingReport(sent.point, sent.as_received, "a different report", decision)
    return None


def take_report(participant: Locked, sent: Submission) -> tuple[StoredReport, StoredReward | None]:
    """Add it to the participant's history. Returns what to store: it, and its reward if any."""
    report = StoredReport(
        *participant.key,
        **vars(sent.point),
        sequence=participant.next_sequence(),
        report=sent.as_received,
        received_at=participant.now,
        log_position=participant.standing.log_position,
    )
    participant.reported.add(sent.point.index)
    reward = participant.history.add_report(sent.point.index, sent.report)
    study_id, who = participant.key
    return report, StoredReward(study_id, who, *reward) if reward else None
