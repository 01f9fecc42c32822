"""Make a decision: once per point, committed before anyone sees it."""

import logging

from pydantic import Field
from sqlalchemy import Connection

from app import __version__
from app.service.access.senders import Sender
from app.service.decisions.reports import (
    ConflictingReport,
    NewReport,
    Stored,
    Submission,
    check_repeat,
    keeping_conflicts,
    take_report,
)
from app.service.participants.locking import Locked, lock
from app.service.runtime import Runtime, Study
from app.store.decisions import records, traces
from app.store.decisions.records import StoredDecision
from app.store.learning import beliefs
from app.store.learning.beliefs import Belief
from app.store.monitoring import incidents
from app.trial.assignment import assign
from app.trial.calendar import Point
from app.trial.draw import draw_for
from app.trial.errors import Conflict

logger = logging.getLogger(__name__)


class NewDecision(NewReport):
    available: bool = Field(default=True, description="False where no message may be sent.")


def decide(runtime: Runtime, sender: Sender, new: NewDecision) -> Stored[StoredDecision]:
    with keeping_conflicts(runtime, available=new.available), runtime.decisions.begin() as db:
        study = sender.admit(runtime, db)
        sent = Submission.checked(study, sender.participant_id, new)
        participant = lock(runtime, db, study, sender.participant_id)
        if sent.point.index in participant.history.actions:
            return Stored(_stored_answer(db, participant, sent, new.available), created=False)
        _check_open(participant, sent.point)
        report = reward = None
        if sent.point.index in participant.reported:
            check_repeat(db, participant, sent)
        else:
            report, reward = take_report(participant, sent)
        belief = _read_belief(db, participant, study)
        decision = _randomise(participant, sent, new.available, belief)
        if decision.fallback:
            _record_fallback(db, study, decision.policy_version)
        records.add(db, study.seed, report, reward, decision)
    return Stored(decision, created=True)


def _stored_answer(
    db: Connection, participant: Locked, sent: Submission, available: bool
) -> StoredDecision:
    check_repeat(db, participant, sent)
    decision = traces.decision(db, participant.key, sent.point.index)
    if decision is None or decision.requested_available != available:
        raise ConflictingReport(sent, "a different value of `available`", decision)
    return decision


def _check_open(participant: Locked, point: Point) -> None:
    participant.check_not_withdrawn()
    # A later report counts too: it would be the reward of a message that was not yet decided.
    if point.index < (latest := max(participant.reported, default=0)):
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
    participant.calendar.check_decision(point, participant.now)


def _read_belief(db: Connection, participant: Locked, study: Study) -> Belief:
    try:
        return beliefs.current(db, study.id, participant.standing, study.model)
    except ValueError as error:
        logger.error("study %r: the policy cannot be read: %s", study.id, error)
        return Belief(version=None, advantage=None)


def _randomise(
    participant: Locked, sent: Submission, requested: bool, belief: Belief
) -> StoredDecision:
    study, point = sent.study, sent.point
    available = requested and participant.standing.status != "paused"
    situation = participant.history.situation(point, sent.report)
    draw = draw_for(study.seed, sent.participant_id, point.index)
    return StoredDecision(
        study_id=study.id,
        participant_id=sent.participant_id,
        **vars(point),
        **assign(study.model, belief.advantage, situation, available, draw)._asdict(),
        sequence=participant.next_sequence(),
        requested_available=requested,
        available=available,
        state=situation.state,
        dosage=situation.dosage,
        policy_version=belief.version,
        seed=draw.seed,
        draw=draw.uniform,
        software_version=__version__,
        decided_at=participant.now,
    )


def _record_fallback(db: Connection, study: Study, version: int | None) -> None:
    cause = (
        "the policy could not be read"
        if version is None
        else f"policy version {version} gave no finite probability"
    )
    detail = f"{cause}; decisions used the probability {study.protocol.fallback_probability}"
    incidents.record(db, study.id, "fallback", detail)
