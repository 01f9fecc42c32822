"""Record a report and the reward that it carries. A point has one report, for ever."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from sqlalchemy import Connection, RowMapping

from app.service.participants import locking
from app.service.participants.locking import Locked
from app.service.runtime import Runtime, Study
from app.store.decisions import records, traces
from app.store.decisions.records import Row
from app.store.monitoring import incidents
from app.trial.calendar import Point
from app.trial.design import Report
from app.trial.errors import Conflict
from app.trial.seals import REPORT_INPUTS, seal


class Submission(NamedTuple):
    study: Study
    participant_id: str
    point: Point
    as_received: dict[str, Any]
    report: Report
    key_hash: bytes  # of the sender's key, which the participant's lock confirms


class Stored(NamedTuple):
    row: Row
    created: bool  # False where the request was a repeat


class ConflictingReport(Conflict):
    def __init__(self, difference: str, decision: RowMapping | None) -> None:
        super().__init__("conflicting_report", f"this point is already stored with {difference}")
        self.decision = decision


def submit_report(runtime: Runtime, sent: Submission) -> Stored:
    """A report without a decision: the closing one, or one that comes late."""
    with keeping_conflicts(runtime, sent), runtime.requests.begin() as db:
        participant = locking.lock(runtime, db, sent.study, sent.participant_id, sent.key_hash)
        if sent.point.index in participant.past.reported:
            return Stored(check_repeat(db, participant, sent), created=False)
        participant.check_not_withdrawn()
        participant.calendar.check_report(sent.point, participant.now)
        report, reward = take_report(participant, sent)
        records.add_report(db, report, reward)
        return Stored(report, created=True)


def check_repeat(db: Connection, participant: Locked, sent: Submission) -> Row:
    """The point's stored report, if it means the same."""
    stored = traces.report(db, participant.key, sent.point.index)
    if sent.study.protocol.read_report(stored["report"]) != sent.report:
        decision = traces.decision(db, participant.key, sent.point.index)
        raise ConflictingReport("a different report", decision)
    return stored


def take_report(participant: Locked, sent: Submission) -> tuple[Row, Row | None]:
    """Add it to the participant's past. Returns the rows to store: it, and its reward if any."""
    past, theirs = participant.past, participant.key._asdict()
    report = {
        **theirs,
        **vars(sent.point),
        "sequence": past.next_sequence(),
        "report": sent.as_received,
        "received_at": participant.now,
    }
    report["seal"] = seal(sent.study.seed, report, REPORT_INPUTS)
    past.reported.add(sent.point.index)
    reward = past.history.add_report(sent.point.index, sent.report)
    return report, reward and {**theirs, **reward._asdict(), "index": reward.decision_index}


@contextmanager
def keeping_conflicts(runtime: Runtime, sent: Submission, **context: object) -> Iterator[None]:
    """Keep a refused report in an incident, once the refusing transaction has rolled back."""
    try:
        yield
    except ConflictingReport as conflict:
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
