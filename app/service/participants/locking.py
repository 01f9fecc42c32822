"""A participant's lock, which puts all that happens to them in one order."""

from itertools import count

from sqlalchemy import Connection

from app.service.participants.locked import Locked
from app.service.participants.lookups import not_enrolled
from app.service.participants.losses import recall_losses
from app.service.participants.plans import Plans
from app.service.runtime import Runtime, Study
from app.store.decisions import standings
from app.store.decisions.standings import Standing
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Reach
from app.trial.participants.history import REWARDS_READ_WHOLE, History


def lock(
    runtime: Runtime,
    db: Connection,
    key: ParticipantKey,
    point: int = 0,
    every_reward: bool = False,
) -> Locked:
    """`point` is the one that the caller may add a record to."""
    first = runtime.study_in(db, key.study_id, version=1)
    schedule, learner = first.protocol.schedule, first.protocol.learning_component
    component = schedule.component_of(point) if point else None
    read_whole: int | None = standings.LARGEST if every_reward else REWARDS_READ_WHOLE
    if point and component != learner and component in schedule.triggered:
        read_whole = None  # its own rewards are many, and would all be passed over
    reach = first.reaches.get(component, Reach())
    while found := standings.lock(db, key, point, component, reach, read_whole):
        study = runtime.study_in(db, key.study_id, found.study.protocol_version)
        if (
            study is first
            or (needed := study.reaches.get(component, reach).covering(reach)) == reach
        ):
            participant = _locked(runtime, key, study, found)
            if found.study.lost_until:
                recall_losses(db, participant)
            if found.plan_count:
                Plans(runtime, db, participant).recall(point)
            return participant
        reach = needed  # an amendment has lengthened it
    raise not_enrolled(key.participant_id)


def _locked(runtime: Runtime, key: ParticipantKey, study: Study, found: Standing) -> Locked:
    protocol, actions = study.protocol, dict(zip(found.decided, found.actions, strict=True))
    history = History(protocol, actions, spread=found.spread, start_date=found.settings.start_date)
    if found.sent and found.sent_at:
        history.sent_at.update(zip(found.sent, found.sent_at, strict=True))
        actions.update(dict.fromkeys(found.sent, 1))
    for at, reward in sorted(zip(found.rewarded, found.rewards, strict=True)):
        if reward is None:
            history.retracted.add(at)
        elif (
            not protocol.components
            or protocol.schedule.component_of(at) == protocol.learning_component
        ):
            history.rewards[at] = reward
        else:
            history.other_rewards[at] = reward
    now = runtime.now_in(found)
    return Locked(key, study, found, now, history, count(found.last_sequence + 1))
