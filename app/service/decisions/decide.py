"""Make a decision: once per point, committed before anyone sees it."""

import logging

from pydantic import Field
from sqlalchemy import Connection

from app import __version__
from app.service.access.senders import Sender
from app.service.decisions import reports
from app.service.decisions.answers import Decision
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locking import Locked
from app.service.runtime import Runtime, Stored, Study
from app.store.decisions import traces
from app.store.decisions.records import StoredDecision, StoredReport
from app.store.learning import beliefs
from app.store.monitoring import incidents
from app.trial.assignment.assigning import Occasion, assign
from app.trial.assignment.availability import why_unavailable
from app.trial.errors import Conflict
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import check_complete
from app.trial.schedule.points import Point

logger = logging.getLogger(__name__)


class NewDecision(reports.NewReport):
    available: bool = Field(default=True, description="False where no message may be sent.")


def decide(runtime: Runtime, sender: Sender, new: NewDecision) -> Stored[Decision]:
    noticing = noticing_refusals(runtime, sender, available=new.available)
    with noticing, runtime.decisions.begin() as db:
        participant, sent = reports.receive(runtime, db, sender, new)
        study, history = participant.study, participant.history
        earlier = reports.repeated_report(db, participant, sent)
        if earlier and sent.point.index in history.actions:
            return Stored(_stored_answer(db, participant, sent, earlier, new), created=False)
        report, taken = (
            (earlier, reports.Taken()) if earlier else reports.take_report(db, participant, sent)
        )
        reason = _why_unavailable(participant, sent.point, new.available)
        belief = _read_belief(db, participant)
        decision = _randomise(participant, sent, new.available, reason, belief)
        if decision.fallback:
            _record_fallback(db, study, decision)
        reports.store(db, participant, taken, decision)
    return Stored(reports.answer_of(decision, report), created=True)


def _stored_answer(
    db: Connection,
    participant: Locked,
    sent: reports.Submission,
    report: StoredReport,
    new: NewDecision,
) -> Decision:
    decision = traces.decision(db, participant.key, sent.point.index)
    if decision is None or decision.requested_available != new.available:
        answer = reports.answer_of(decision, report) if decision else None
        raise reports.conflicting(sent, "a different value of `available`", answer)
    return reports.answer_of(decision, report)


def _why_unavailable(participant: Locked, point: Point, requested: bool) -> str | None:
    """It raises a refusal where the point may have no decision at all."""
    participant.check_taking_records()
    study, calendar, now = participant.standing.study, participant.calendar, participant.now
    # A lost point's request repeats one that we no longer know, so it may come at any time.
    lost = study.has_lost(calendar, point)
    # A later report counts too: it would be the reward of a message that was not yet decided.
    if point.index < (latest := participant.standing.last_reported) and not lost:
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
    calendar.check_decision(point, now, lost)
    cap = participant.rules_at(point).cap_reached(participant.history, point)
    return why_unavailable(
        lost, calendar.is_scheduled(point), requested, study, participant.settings, now, cap
    )


def _read_belief(db: Connection, participant: Locked) -> Belief:
    study = participant.study
    try:
        return beliefs.current(db, study.id, participant.standing, study.model)
    except ValueError as error:
        logger.error("study %r: the policy cannot be read: %s", study.id, error)
        return Belief()


def _randomise(
    participant: Locked,
    sent: reports.Submission,
    requested: bool,
    reason: str | None,
    belief: Belief,
) -> StoredDecision:
    study, standing, point = participant.study, participant.standing, sent.point
    rules, history, who = (
        participant.rules_at(point),
        participant.history,
        participant.key.participant_id,
    )
    available = reason is None
    situation = history.situation(point, sent.report, standing.attributes or {})
    if available and rules.needs_state:
        check_complete(rules.protocol, situation.state)
    occasion = Occasion.at(study.seed, who, point, situation, available)
    return StoredDecision(
        **participant.key._asdict(),
        **vars(point),
        **assign(rules, belief, occasion)._asdict(),
        sequence=next(participant.sequence),
        requested_available=requested,
        available=available,
        unavailable_reason=reason,
        state=situation.state,
        dosage=situation.dosage,
        slow_dosage=situation.slow_dosage,
        send_rate=situation.send_rate,
        policy_version=belief.version,
        seed=occasion.draw.seed,
        draw=occasion.draw.uniform,
        software_version=__version__,
        decided_at=participant.now,
        recorded_at=standing.real_now,
        log_position=standing.log_position,
        protocol_version=study.protocol_version,
    )


def _record_fallback(db: Connection, study: Study, decision: StoredDecision) -> None:
    version = decision.policy_version
    cause = (
        "the policy could not be read"
        if version is None
        else f"policy version {version} gave no finite probability"
    )
    detail = f"{cause}; decisions used the probability {decision.probability}"
    detail += ", and the factors' shares" * bool(study.model.levels.blocks)
    incidents.record(db, study.id, "fallback", detail)
