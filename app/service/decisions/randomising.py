"""Work out one point's decision, for a participant who is locked at that point."""

import logging
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection

from app import __version__
from app.service.decisions.texts import has_text, text_id_for
from app.service.learners import StudyLearner
from app.service.participants.locked import LockedParticipant
from app.store.decisions.records import StoredDecision
from app.store.dispatch import progress
from app.store.learning import beliefs
from app.store.monitoring import incidents
from app.trial.assignment.assigning import DecisionInputs, assign
from app.trial.assignment.availability import DecisionRequest, unavailable_reason_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.situations import check_complete, missing_states
from app.trial.schedule.calendar import offset_of
from app.trial.states.design import Report

logger = logging.getLogger(__name__)


def new_decision(
    db: Connection,
    participant: LockedParticipant,
    asking: DecisionRequest,
    report: Report,
    assumed_report: dict[str, Any] | None = None,
) -> StoredDecision:
    """Work out whether the point is available, draw its action, and return the row to store.

    Refuse the request where the point may have no decision at all.
    """
    study = participant.study
    standing = participant.row
    point = asking.point
    rules = participant.rules_at(point)
    history = asking.history_before(participant.history, rules, standing.settings)
    reason = unavailable_reason_for(asking, rules, participant.in_force, history)
    learner = study.learner_read_by(point.component)
    belief = _read_belief(db, participant, learner)
    situation = rules.situations.at(history, point, report, standing.attributes or {})
    if reason is None and asking.origin == "dispatched":  # nobody would hear a refusal
        reason = "unknown_state" if missing_states(rules.needed_states, situation.state) else None
    available = reason is None
    if available:
        check_complete(rules.needed_states, situation.state, asking.is_ahead)
    participant_id = participant.key.participant_id
    occasion = DecisionInputs.of(
        study.seed, participant_id, rules, history, asking, situation, available
    )
    decision = StoredDecision(
        **participant.key._asdict(),
        **vars(point),
        **assign(rules, belief, occasion)._asdict(),
        sequence=next(participant.sequence),
        requested_available=asking.available,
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
        at=asking.at,
        utc_offset=offset_of(asking.at),
        assumed_report=assumed_report,
        origin=asking.origin,
        stages=dict(participant.pathway.stages) or None,
    )
    if decision.fallback:
        _record_fallback(db, learner, decision)
    if has_text(study, decision):
        used = progress.texts_used(db, participant.key)
        text_id = text_id_for(study, decision, standing.attributes or {}, used)
        return replace(decision, text_id=text_id)
    return decision


def _read_belief(db: Connection, participant: LockedParticipant, learner: StudyLearner) -> Belief:
    """Return the latest policy's belief about the participant; an empty one if it is damaged."""
    study_id, name = key = learner.key
    policies = participant.policies
    if name not in policies:  # points decided ahead may be of any component
        policies[name] = beliefs.latest_policy(db, key, participant.key.participant_id)
    try:
        return beliefs.current(db, key, policies[name], learner.model)
    except ValueError as error:
        logger.error(
            "study %r: %s: %s", study_id, learner.about("the policy cannot be read"), error
        )
        return Belief()


def _record_fallback(db: Connection, learner: StudyLearner, decision: StoredDecision) -> None:
    """Raise an incident because this decision had to use the fallback probability."""
    version = decision.policy_version
    cause = (
        "the policy could not be read"
        if version is None
        else f"policy version {version} gave no finite probability"
    )
    detail = f"{cause}; decisions used the probability {decision.probability}"
    if learner.model.levels.blocks:
        detail += ", and the factors' shares"
    incidents.record(db, decision.study_id, "fallback", learner.about(detail))
