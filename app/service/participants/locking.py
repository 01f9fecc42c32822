"""A participant's lock, which puts all that happens to them in one order."""

from itertools import count

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.participants.lookups import not_enrolled
from app.service.participants.losses import recall_losses
from app.service.participants.past_rewards import spreads_in, with_rewards
from app.service.participants.plans import Plans
from app.service.participants.stages import settle_due_stages
from app.service.runtime import Runtime, Study
from app.store.decisions import participant_lock
from app.store.decisions.participant_lock import LockedParticipantRow
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Reach
from app.trial.participants.history import REWARDS_READ_WHOLE, History


def lock(
    runtime: Runtime,
    db: Connection,
    key: ParticipantKey,
    point: int = 0,
    every_reward: bool = False,
    with_stages: bool = True,
) -> LockedParticipant:
    """Lock a participant until the transaction ends, and return them with their history.

    `point` is the index of the one that the caller may add a record to, or 0. `every_reward` reads
    all their rewards, however many. Their plans catch up with any change to the study and,
    `with_stages`, each stage that is due is settled. Refuse the request if they are not enrolled.
    """
    first_version = runtime.study_in(db, key.study_id, version=1)
    schedule = first_version.protocol.schedule
    learning_component = first_version.protocol.learning_component
    component = schedule.component_of(point) if point else None
    read_whole: int | None = (
        participant_lock.MAX_SQL_INTEGER if every_reward else REWARDS_READ_WHOLE
    )
    reads_apart = first_version.protocol.counts_other_rewards
    if reads_apart:
        read_whole = 0  # the lock cannot tell the components apart, so let it read the least
    elif point and component != learning_component and component in schedule.triggered:
        read_whole = None  # this component's rewards are many, and would all be passed over
    reach = first_version.reaches.get(component, Reach())
    learner = first_version.learner_read_by(component).key.learner
    while standing := participant_lock.lock(db, key, point, component, reach, read_whole, learner):
        study = runtime.study_in(db, key.study_id, standing.study.protocol_version)
        if study is not first_version:
            needed = study.reaches.get(component, reach).covering(reach)
            if needed != reach:  # an amendment needs more history, so read again
                reach = needed
                continue
        if reads_apart:
            standing = with_rewards(db, key, study, standing, point, reach, every_reward)
        participant = _participant_from(runtime, key, study, standing, learner)
        if standing.study.lost_until:
            recall_losses(db, participant)
        if standing.plan_count:
            Plans(runtime, db, participant).recall(point)
        if with_stages and study.protocol.stages:
            asked_day = schedule.day_of(point)
            return settle_due_stages(runtime, db, participant, asked_day)
        return participant
    raise not_enrolled(key.participant_id)


def _participant_from(
    runtime: Runtime,
    key: ParticipantKey,
    study: Study,
    standing: LockedParticipantRow,
    learner: str,
) -> LockedParticipant:
    """Build the locked participant, with their history, from the row that the lock read."""
    protocol = study.protocol
    actions = dict(zip(standing.decided, standing.actions, strict=True))
    spreads = spreads_in(protocol, standing)
    history = History(protocol, actions, spreads=spreads, start_date=standing.settings.start_date)
    if standing.sent and standing.sent_at:
        history.sent_at.update(zip(standing.sent, standing.sent_at, strict=True))
        actions.update(dict.fromkeys(standing.sent, 1))
    for index, reward in sorted(zip(standing.rewarded, standing.rewards, strict=True)):
        if reward is None:
            history.retracted.add(index)
        elif protocol.components:
            history.rewards_in(protocol.schedule.component_of(index))[index] = reward
        else:
            history.rewards[index] = reward
    now = runtime.now_in(standing)
    sequence = count(standing.last_sequence + 1)
    policies = {learner: standing.policy}
    return LockedParticipant(key, study, standing, now, history, sequence, policies)
