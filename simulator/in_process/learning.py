"""One component's learner in memory, which learns from the trial's record."""

from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Statistics, summarise, summarise_stack
from app.trial.learning.beliefs import Belief
from app.trial.learning.learner import Learner
from app.trial.learning.reward_model import RewardModel
from simulator.in_process.record import ComponentRecord


class RecordLearner:
    """Runs a component's nightly updates on its record, and tells what is believed of anyone."""

    def __init__(self, model: RewardModel, record: ComponentRecord, starts_at: datetime) -> None:
        self._learner = Learner(model)
        self._starts_at = starts_at
        self._intercept = model.advantage_weights[0]
        self._record = record
        # Each participant's row in the statistics. Whoever has none gets one beyond their end.
        self._rows = np.zeros(len(record.days), np.intp)

    def run_due_update(self, now: datetime) -> None:
        """Make a new policy version, if an update is due and has something to learn from."""
        self._learner.run_due_update(self._starts_at, now, self._statistics)

    def belief(self, participants: NDArray[np.intp]) -> Belief:
        """Return the current belief about the participants at these positions."""
        return self._learner.belief(self._rows[participants])

    @property
    def action_intercept(self) -> tuple[float, float]:
        """The posterior mean and variance of the advantage's first term, in the population."""
        mean, covariance = self._learner.population
        return mean[self._intercept], covariance[self._intercept, self._intercept]

    def _statistics(self) -> Statistics | None:
        """Return the data of everyone who has a usable reward, or None if nobody has."""
        record = self._record
        usable = record.teaches & record.rewarded
        people = np.flatnonzero(usable.any(axis=1))
        if not len(people):
            return None
        self._rows[:] = len(people)
        self._rows[people] = np.arange(len(people))
        steps = np.flatnonzero(usable.any(axis=0))[-1] + 1
        features = record.features[:, :steps]
        rewards = record.engineered_rewards[:, :steps]
        usable = usable[:, :steps]
        if usable.all():
            return summarise_stack(features, rewards)
        if usable[people].all():
            return summarise_stack(features[people], rewards[people])
        by_person = (
            (features[person][usable[person]], rewards[person][usable[person]]) for person in people
        )
        return summarise(by_person, features.shape[-1])
