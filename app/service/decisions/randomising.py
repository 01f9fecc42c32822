"""Work out one point's decision, for a participant who is locked at that point."""

import logging
from typing import Any

from sqlalchemy import Connection

from app import __version__
from app.service.participants.locking import Locked
from app.service.runtime import Study
from app.store.decisions import surroundings
from app.store.decisions.records import StoredDecision
from app.store.learning import beliefs
from app.store.monitoring import incidents
from app.trial.assignment.assigning import Occasion, assign
from app.trial.assignment.availability import Asking, why_unavailable
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import check_complete
from app.trial.schedule.calendar import offset_of
from app.trial.schedule.points import Point
from app.trial.states.design import Report

logger = logging.getLogger(__name__)


def new_decision(
    db: Connection,
    participant: Locked,
    asking: Asking,
    report: Report,
    assumed_report: dict[str, Any] | None = None,
) -> StoredDecision:
    """Not yet stored. It raises a refusal where the point may have no decision at all."""
    study, standing, point = participant.study, participant.standing, asking.point
    rules, history = participant.rules_at(point), participant.history
    reason = why_unavailable(asking, rules, standing.study, standing.settings, history)
    available, belief = reason is None, _read_belief(db, participant)
    _recall(db, participant, rules, point, available)
    situation = history.situation(point, report, standing.attributes or {})
    if available and rules.needs_state:
        check_complete(rules.protocol, situation.state, asking.is_ahead)
    who = participant.key.participant_id
    occasion = Occasion.of(study.seed, who, rules, history, asking, situation, available)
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
    )
    if decision.fallback:
        _record_fallback(db, study, decision)
    return decision


def _recall(
    db: Connection, participant: Locked, rules: Rules, point: Point, available: bool
) -> None:
    """Add what events and a budget need to the history."""
    history, key, schedule = participant.history, participant.key, rules.schedule
    for component in schedule.triggered if rules.reach.events else ():
        last = point.day * schedule.each_day
        events = surroundings.last_events(db, key, component, last, rules.reach.events)
        history.events[component] = [event.number for event in events]
        history.actions.update((event.number, event.action) for event in events)
        if component == history.protocol.learning_component:
            known = {event.number: event.reward for event in events if event.reward is not None}
            history.rewards = dict(sorted((history.rewards | known).items()))
    if available and rules.budget:
        today, earlier = surroundings.pace(db, key, schedule, point)
        history.chances[point.component, point.day] = today
        history.places.update(((point.component, day), own) for day, own in earlier.items())


def _read_belief(db: Connection, participant: Locked) -> Belief:
    study = participant.study
    try:
        return beliefs.current(db, study.id, participant.standing, study.model)
    except ValueError as error:
        logger.error("study %r: the policy cannot be read: %s", study.id, error)
        return Belief()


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
