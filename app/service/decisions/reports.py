"""Record a report and the reward that it carries. A point has one report, for ever."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import Field, WithJsonSchema
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Study
from app.store.decisions import records, traces
from app.store.decisions.records import StoredDecision, StoredReport, StoredReward
from app.store.monitoring import incidents
from app.trial.calendar import Point, point_at
from app.trial.custom import CustomReport
from app.trial.design import Report
from app.trial.errors import Conflict
from app.trial.fields import Input
from app.trial.miwaves import MiWavesReport

_REPORT_FORMS = [MiWavesReport.model_json_schema(), CustomReport.model_json_schema()]
_Record = TypeVar("_Record")


class NewReport(Input):
    day: int = Field(ge=1, description="1 on the participant's start date.")
    time_of_day: str = Field(description="`morning` or `evening`, or a custom design's own.")
    # Untyped here, so that it is stored as received; the study's design checks it.
    report: Annotated[dict[str, Any], WithJsonSchema({"anyOf": _REPORT_FORMS})]


class Submission(NamedTuple):
    study: Study
    participant_id: str
    point: Point
    as_received: dict[str, Any]
    report: Report

    @classmethod
    def checked(cls, study: Study, participant_id: str, new: NewReport) -> "Submission":
        point = point_at(study.protocol, new.day, new.time_of_day)
        return cls(study, participant_id, point, new.report, study.protocol.read_report(new.report))


class Stored(NamedTuple, Generic[_Record]):
    record: _Record
    created: bool  # False where the request was a repeat


class ConflictingReport(Conflict):
    def __init__(self, sent: Submission, difference: str, decision: StoredDecision | None) -> None:
        super().__init__("conflicting_report", f"this point is already stored with {difference}")
        self.sent, self.decision = sent, decision


def submit_report(runtime: Runtime, sender: Sender, new: NewReport) -> Stored[StoredReport]:
    """A report without a decision: the closing one, or one that comes late."""
    with keeping_conflicts(runtime), runtime.decisions.begin() as db:
        study = sender.admit(runtime, db)
        sent = Submission.checked(study, sender.participant_id, new)
        participant = lock(runtime, db, study, sender.participant_id)
        if sent.point.index in participant.reported:
            return Stored(check_repeat(db, participant, sent), created=False)
        participant.check_not_withdrawn()
        participant.calendar.check_report(sent.point, participant.now)
        report, reward = take_report(participant, sent)
        records.add(db, study.seed, report, reward)
    return Stored(report, created=True)


def check_repeat(db: Connection, participant: Locked, sent: Submission) -> StoredReport:
    """The point's stored report, if it means the same."""
    stored = traces.report(db, participant.key, sent.point.index)
    if sent.study.protocol.read_report(stored.report) != sent.report:
        decision = traces.decision(db, participant.key, sent.point.index)
        raise ConflictingReport(sent, "a different report", decision)
    return stored


def take_report(participant: Locked, sent: Submission) -> tuple[StoredReport, StoredReward | None]:
    """Add it to the participant's history. Returns what to store: it, and its reward if any."""
    report = StoredReport(
        *participant.key,
        **vars(sent.point),
        sequence=participant.next_sequence(),
        report=sent.as_received,
        received_at=participant.now,
    )
    participant.reported.add(sent.point.index)
    reward = participant.history.add_report(sent.point.index, sent.report)
    return report, StoredReward(sent.study.id, sent.participant_id, *reward) if reward else None


@contextmanager
def keeping_conflicts(runtime: Runtime, **context: object) -> Iterator[None]:
    """Keep a refused report in an incident, once the refusing transaction has rolled back."""
    try:
        yield
    except ConflictingReport as conflict:
        sent = conflict.sent
        refused = {**vars(sent.point), **context, "report": sent.as_received}
        with runtime.requests.begin() as db:
            incidents.record(
                db,
                sent.study.id,
                "conflicting_report",
                f"a report for point {sent.point.index} was refused: {conflict.detail}",
                sent.participant_id,
                refused,
            )
        raise
