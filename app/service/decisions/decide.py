"""Make a decision: once per point, committed before anyone sees it."""

import logging

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app import __version__
from app.postgres.errors import describe
from app.service.decisions.reports import (
    ConflictingReport,
    Stored,
    Submission,
    check_repeat,
    keeping_conflicts,
    take_report,
)
from app.service.participants import locking
from app.service.participants.locking import Locked
from app.service.runtime import Runtime, Study
from app.store.decisions import records, traces
from app.store.decisions.records import Row
from app.store.learning import policies
from app.store.learning.policies import Belief
from app.store.monitoring import incidents
from app.trial.assignment import assign
from app.trial.calendar import Point
from app.trial.draw import draw_for
from app.trial.errors import Conflict
from app.trial.seals import DECISION_INPUTS, seal

logger = logging.getLogger(__name__)


def decide(runtime: Runtime, sent: Submission, available: bool) -> Stored:
    with keeping_conflicts(runtime, sent, available=available), runtime.decisions.connect() as db:
        participant = locking.begin_decision(
            runtime, db, sent.study, sent.participant_id, sent.key_hash
        )
        if sent.point.index in participant.past.history.actions:
            return Stored(_stored_answer(db, participant, sent, available), created=False)
        _check_open(participant, sent.point)
        report = reward = None
        if sent.point.index in participant.past.reported:
            check_repeat(db, participant, sent)
        else:
            report, reward = take_report(participant, sent)
        decision = _randomise(
            participant, sent, available, _read_belief(db, sent.study, participant)
        )
        if decision["fallback"]:
            _record_fallback(db, sent.study, decision["policy_version"])
        records.commit_decision(db, report, reward, decision)
        return Stored(decision, created=True)


def _stored_answer(db: Connection, participant: Locked, sent: Submission, available: bool) -> Row:
    check_repeat(db, participant, sent)
    decision = traces.decision(db, participant.key, sent.point.index)
    if decision is None or decision["requested_available"] != available:
        raise ConflictingReport("a different value of `available`", decision)
    return decision


def _check_open(participant: Locked, point: Point) -> None:
    participant.check_not_withdrawn()
    # A later report counts too: it would be the reward of a message that was not yet decided.
    if point.index < (latest := max(participant.past.reported, default=0)):
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
    participant.calendar.check_decision(point, participant.now)


def _randomise(participant: Locked, sent: Submission, requested: bool, belief: Belief) -> Row:
    study, point = sent.study, sent.point
    available = requested and participant.status != "paused"
    situation = participant.past.history.situation(point, sent.report)
    draw = draw_for(study.seed, sent.participant_id, point.index)
    decision = {
        **participant.key._asdict(),
        **vars(point),
        **assign(study.model, belief.advantage, situation, available, draw)._asdict(),
        "sequence": participant.past.next_sequence(),
        "requested_available": requested,
        "available": available,
        "state": situation.state,
        "dosage": situation.dosage,
        "policy_version": belief.version,
        "seed": draw.seed,
        "draw": draw.uniform,
        "software_version": __version__,
        "decided_at": participant.now,
    }
    return decision | {"seal": seal(study.seed, decision, DECISION_INPUTS)}


def _read_belief(db: Connection, study: Study, participant: Locked) -> Belief:
    try:
        return policies.belief(db, study.id, participant.row, study.model)
    except (DBAPIError, ValueError) as error:
        if db.invalidated:
            raise
        logger.error("study %r: the policy cannot be read: %s", study.id, describe(error))
        return Belief(version=None, advantage=None)


def _record_fallback(db: Connection, study: Study, version: int | None) -> None:
    cause = (
        "the policy could not be read"
        if version is None
        else f"policy version {version} gave no finite probability"
    )
    detail = f"{cause}; decisions used the probability {study.protocol.fallback_probability}"
    incidents.record(db, study.id, "fallback", detail)
