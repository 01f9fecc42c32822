"""The update loop, with its state in memory. The service keeps the same state in its database."""

from collections.abc import Callable
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Gaussian, Statistics
from app.trial.learning.beliefs import Belief, later_costs, shared_belief
from app.trial.learning.reward_model import RewardModel
from app.trial.learning.update import learn


class Learner:
    """One model's current policy, held in memory and updated on its nights."""

    def __init__(self, model: RewardModel) -> None:
        """Start at policy version 0, which has only the priors."""
        self._model = model
        self._last_night: date | None = None
        self._version = 0
        self._participants_used = 0
        self._rewards_used = 0
        self._is_fitted = False  # whether this very version fitted its hyperparameters
        self.hyperparameters = model.initial
        self.population = model.prior
        self._shared = shared_belief(model.prior, model.initial, model)
        prior_carryover = model.carryover_from(None, model.initial.noise_variance)
        self._costs = later_costs(model.prior, prior_carryover)
        # A stack of each participant's posterior, with the shared belief last.
        self._by_participant: Gaussian | None = None

    def run_due_update(
        self, starts_at: datetime, now: datetime, read_rewards: Callable[[], Statistics | None]
    ) -> None:
        """Make a new policy version, if an update is due and there are rewards to learn from."""
        model = self._model
        due = model.keys.nights.due(starts_at, self._last_night, now)
        if not due:
            return
        self._last_night = due.night
        data = read_rewards() if model.keys.learns else None
        if data is None:
            return
        refit = due.kind == "hyperparameters"
        if int(data.counts.sum()) == self._rewards_used and (self._is_fitted or not refit):
            return  # as in the service, where there is nothing new to learn from
        self.update(model, data, refit)

    def update(
        self, model: RewardModel, data: Statistics, refit: bool, restart: bool = False
    ) -> None:
        """Make a new policy version now, under a model that an amendment may have changed.

        With `restart`, it begins from the protocol's hyperparameters, and not the last version's.
        """
        learned = learn(model, data, model.initial if restart else self.hyperparameters, refit)
        self._model = model
        self._rewards_used = int(data.counts.sum())
        self._is_fitted = learned.fit is not None and learned.fit.declined is None
        self._version += 1
        self._participants_used = int((data.counts > 0).sum())
        self.hyperparameters = learned.hyperparameters
        self.population, means, covariances = learned.posterior
        self._shared = shared_belief(self.population, self.hyperparameters, model)
        self._costs = later_costs(self.population, learned.carryover)
        self._by_participant = None
        if model.personalised:
            self._by_participant = Gaussian(
                np.concatenate([means[:, model.advantage_weights], [self._shared.mean]]),
                np.concatenate([covariances, [self._shared.covariance]]),
            )

    def belief(self, people: NDArray[np.intp]) -> Belief:
        """Return the current belief about these people, who are numbered as in the statistics.

        Anyone whose number lies beyond the statistics gets the shared belief.
        """
        advantage = self._shared
        if self._by_participant:
            advantage = Gaussian(
                self._by_participant.mean.take(people, axis=0, mode="clip"),
                self._by_participant.covariance.take(people, axis=0, mode="clip"),
            )
        return Belief(
            version=self._version,
            participants_used=self._participants_used,
            noise_variance=self.hyperparameters.noise_variance,
            advantage=advantage,
            costs=self._costs,
        )
