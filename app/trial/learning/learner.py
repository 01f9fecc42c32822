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
    def __init__(self, model: RewardModel, starts_at: datetime) -> None:
        self._model, self._starts_at = model, starts_at
        self._last_night: date | None = None
        self._version = self._participants_used = 0
        self.hyperparameters, self.population = model.initial, model.prior
        self._shared = shared_belief(model.prior, model.initial, model)
        self._costs = later_costs(model.prior, model.carryover_from(None, model.initial[0]))
        self._own: Gaussian | None = None  # a stack, with the shared one last

    def run_due_update(self, now: datetime, read_rewards: Callable[[], Statistics | None]) -> None:
        model = self._model
        if not (due := model.protocol.nights.due(self._starts_at, self._last_night, now)):
            return
        self._last_night = due.night
        if not model.keys.learns or (data := read_rewards()) is None:
            return
        learned = learn(model, data, self.hyperparameters, refit=due.kind == "hyperparameters")
        self._version, self._participants_used = self._version + 1, int((data.counts > 0).sum())
        self.hyperparameters, (self.population, means, covariances) = learned[:2]
        self._shared = shared_belief(self.population, self.hyperparameters, model)
        self._costs = later_costs(self.population, learned.carryover)
        if model.personalised:
            own = zip((means[:, model.advantage_weights], covariances), self._shared, strict=True)
            self._own = Gaussian(*(np.concatenate([stack, [last]]) for stack, last in own))

    def belief(self, people: NDArray[np.intp]) -> Belief:
        """People are numbered as in the statistics. Those beyond them get the shared belief."""
        advantage = self._shared
        if self._own:
            advantage = Gaussian(*(part.take(people, axis=0, mode="clip") for part in self._own))
        noise = self.hyperparameters.noise_variance
        return Belief(self._version, self._participants_used, noise, advantage, self._costs)
