"""A locked participant's earlier rewards, in a study where several components' rewards count."""

from sqlalchemy import Connection

from app.service.runtime import Study
from app.store.decisions import further_history, participant_lock
from app.store.decisions.participant_lock import LockedParticipantRow
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Reach
from app.trial.participants.history import REWARDS_READ_WHOLE, RunningVariance
from app.trial.protocol.protocol import Protocol


def with_rewards(
    db: Connection,
    key: ParticipantKey,
    study: Study,
    standing: LockedParticipantRow,
    point: int,
    reach: Reach,
    every_reward: bool,
) -> LockedParticipantRow:
    """Return the row with the rewards that a record at `point` needs, of whichever component."""
    protocol = study.protocol
    schedule = protocol.schedule
    read_whole = set(schedule.components) if every_reward else set()
    if point:
        component = schedule.component_of(point)
        spread = spreads_in(protocol, standing).get(component)
        if spread and spread.rewards <= REWARDS_READ_WHOLE:
            read_whole.add(component)
        if protocol.design == "miwaves":  # its own states look at the last rewards, however old
            read_whole.add(protocol.learning_component)
    elif not every_reward:
        return standing._replace(rewarded=[], rewards=[])
    last = min(point, participant_lock.MAX_SQL_INTEGER)
    within_reach = range(last - reach.points, last + 1)
    rows = further_history.rewards_by_component(db, key, schedule, within_reach, read_whole)
    return standing._replace(rewarded=[row[0] for row in rows], rewards=[row[1] for row in rows])


def spreads_in(
    protocol: Protocol, standing: LockedParticipantRow
) -> dict[str | None, RunningVariance]:
    """Return the stored running sums of the participant's rewards, by component."""
    spreads = {protocol.learning_component: standing.spread}
    for component, (rewards, mean, squares) in (standing.other_reward_sums or {}).items():
        # JSONB gives a large float back as a whole number.
        spreads[component] = RunningVariance(int(rewards), float(mean), float(squares))
    return spreads
