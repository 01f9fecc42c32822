"""The learner of a rerun, which is updated where the real one was."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array, Statistics
from app.service.evaluation.record import RecordedUpdate
from app.trial.learning.beliefs import Belief
from app.trial.learning.learner import Learner
from app.trial.learning.reward_model import RewardModel


class RerunLearner:
    """The service's learner, with running sums of the rewards that it has been given."""

    def __init__(self, model: RewardModel, person_count: int) -> None:
        """Start at the model's priors, with no rewards."""
        self._learner = Learner(model)
        self._sums = Statistics(
            gram=np.zeros((person_count, model.width, model.width)),
            moment=np.zeros((person_count, model.width)),
            squares=np.zeros(person_count),
            counts=np.zeros(person_count, np.int64),
        )
        # Each person's row in the latest update. Whoever had no reward has one beyond its end.
        self._rows = np.full(person_count, person_count)

    def add_rewards(self, people: NDArray[np.intp], features: Array, rewards: Array) -> None:
        """Add rewards for the next update. Their rows are in the order of `people`."""
        present, starts, counts = np.unique(people, return_index=True, return_counts=True)
        sums = self._sums
        for person, start, end in zip(present, starts, starts + counts, strict=True):
            sums.gram[person] += features[start:end].T @ features[start:end]
        np.add.at(sums.moment, people, features * rewards[:, np.newaxis])
        np.add.at(sums.squares, people, rewards**2)
        sums.counts[present] += counts

    def update(self, model: RewardModel, update: RecordedUpdate) -> None:
        """Make the next policy version as the real update did, under the `model` of its time."""
        rewarded = np.flatnonzero(self._sums.counts)
        if not len(rewarded):  # the real one learned only from people who are now left out
            return
        data = self._sums.for_participants(rewarded)
        with suppress(FloatingPointError):  # as in the service, the last policy stays in force
            self._learner.update(model, data, update.refit, update.restarted)
            self._rows[rewarded] = np.arange(len(rewarded))

    def belief(self, people: NDArray[np.intp]) -> Belief:
        """Return the current belief about these people."""
        return self._learner.belief(self._rows[people])

    @property
    def population_mean(self) -> Array:
        """The posterior mean of all the weights of the average person."""
        return self._learner.population.mean
