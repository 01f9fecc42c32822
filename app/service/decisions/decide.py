"""Make a decision: once per point, committed before anyone sees it."""

import logging

from pydantic import Field
from sqlalchemy import Connection

from app import __version__
from app.service.access.senders import Sender
from app.service.decisions.refusals import ConflictingReport, noticing_refusals
from app.service.decisions.reports import NewReport, Submission, check_report, take_report
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Stored, Study
from app.store.decisions import records, traces
from app.store.decisions.records import StoredDecision
from app.store.learning import beliefs
from app.store.learning.beliefs import Belief
from app.store.monitoring import incidents
from app.trial.assignment import assign
from app.trial.calendar import Point
from app.trial.changes import why_unavailable
from app.trial.draw import draw_for
from app.trial.errors import Conflict

logger = logging.getLogger(__name__)


class NewDecision(NewReport):
    available: bool = Field(default=True, description="False where no message may be sent.")


def decide(runtime: Runtime, sender: Sender, new: NewDecision) -> Stored[StoredDecision]:
    noticing = noticing_refusals(runtime, sender, available=new.available)
    with noticing, runtime.decisions.begin() as db:
        participant = lock(runtime, db, sender.admit(runtime, db))
        study = participant.study
        sent = Submission.read(study.protocol, new)
        already_reported = check_report(db, participant, sent)
        if sent.point.index in participant.history.actions:
            return Stored(_stored_answer(db, participant, sent, new.available), created=False)
        _check_open(participant, sent.point)
        report, reward = (None, None) if already_reported else take_report(participant, sent)
        decision = _randomise(participant, sent, new.available, _read_belief(db, participant))
        if decision.fallback:
            _record_fallback(db, study, decision.policy_version)
        records.add(db, study.seed, report, reward, decision)
    return Stored(decision, created=True)


def _stored_answer(
    db: Connection, participant: Locked, sent: Submission, available: bool
) -> StoredDecision:
    decision = traces.decision(db, participant.key, sent.point.index)
    if decision is None or decision.requested_available != available:
        difference = "a different value of `available`"
        raise ConflictingReport(sent.point, sent.as_received, difference, decision)
    return decision


def _check_open(participant: Locked, point: Point) -> None:
    participant.check_taking_records()
    # A later report counts too: it would be the reward of a message that was not yet decided.
    if point.index < (latest := max(participant.reported, default=0)):
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
    participant.calendar.check_decision(point, participant.now)


def _read_belief(db: Connection, participant: Locked) -> Belief:
    study = participant.study
    try:
        return beliefs.current(db, study.id, participant.standing, study.model)
    except ValueError as error:
        logger.error("study %r: the policy cannot be read: %s", study.id, error)
        return Belief(version=None, advantage=None)


def _randomise(
    participant: Locked, sent: Submission, requested: bool, belief: Belief
) -> StoredDecision:
    study, standing, point = participant.study, participant.standing, sent.point
    reason = why_unavailable(requested, standing.study, standing.settings, participant.now)
    available = reason is None
    situation = participant.history.situation(point, sent.report)
    draw = draw_for(study.seed, participant.key.participant_id, point.index)
    return StoredDecision(
        **participant.key._asdict(),
        **vars(point),
        **assign(study.model, belief.advantage, situation, available, draw)._asdict(),
        sequence=participant.next_sequence(),
        requested_available=requested,
        available=available,
        unavailable_reason=reason,
        state=situation.state,
        dosage=situation.dosage,
        policy_version=belief.version,
        seed=draw.seed,
        draw=draw.uniform,
        software_version=__version__,
        decided_at=participant.now,
        recorded_at=standing.real_now,
        log_position=standing.log_position,
        protocol_version=study.protocol_version,
    )


def _record_fallback(db: Connection, study: Study, version: int | None) -> None:
    cause = (
        "the policy could not be read"
        if version is None
        else f"policy version {version} gave no finite probability"
    )
    detail = f"{cause}; decisions used the probability {study.protocol.fallback_probability}"
    incidents.record(db, study.id, "fallback", detail)
