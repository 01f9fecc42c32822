"""Play one trial in memory, by the very rules that the service applies."""

from datetime import date
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array, Gaussian, summarise, summarise_stack
from app.bandit.posterior import newcomer
from app.trial.assignment import Occasion, assign_all, is_warming_up
from app.trial.calendar import Point, point_numbered
from app.trial.draw import draw_for
from app.trial.history import History
from app.trial.learning import learn
from app.trial.nights import due_update
from app.trial.reward_model import RewardModel
from simulator.participant import Turn
from simulator.trial import FIRST_DAY, Trial, moment_of


class Course(NamedTuple):
    """How the trial went. The actions and rewards stay with its participants."""

    probabilities: Array  # by participant and point
    features: Array  # by participant, point and weight
    action_intercept: Array  # by point: the population's posterior mean and variance
    available: NDArray[np.bool_]  # by participant and point
    rewarded: NDArray[np.bool_]  # whether the point's reward was reported


def play_in_process(trial: Trial) -> Course:
    player = _Player(trial)
    for index in range(1, trial.protocol.last_index + 1):
        point = point_numbered(trial.protocol, index)
        player.run_due_update(point)
        player.decide(point)
    player.take_rewards(trial.protocol.last_index)
    return player.course


class _Player:
    def __init__(self, trial: Trial) -> None:
        protocol, everyone = trial.protocol, len(trial.participants)
        self._trial, self._seed = trial, trial.study_seed
        self._model = model = RewardModel(protocol)
        self._histories = [History(protocol) for _ in range(everyone)]
        shape = (everyone, protocol.last_index)
        self._rewards = np.zeros(shape)
        self.course = Course(
            np.zeros(shape),
            np.zeros((*shape, model.size)),
            np.zeros((shape[1], 2)),
            np.zeros(shape, np.bool_),
            np.zeros(shape, np.bool_),
        )
        self._participants_used = 0
        self._last_night: date | None = None
        self._hyperparameters, self._population = model.initial, model.prior
        self._beliefs = self._shared_belief()

    def run_due_update(self, point: Point) -> None:
        protocol, model = self._trial.protocol, self._model
        now = moment_of(protocol, point, FIRST_DAY, protocol.timezone)
        due = due_update(protocol, self._trial.starts_at, self._last_night, now)
        self._last_night = due.night if due else self._last_night
        known = point.index - 2  # the last point's reward comes with this point's report
        if due is None or known < 1 or protocol.policy == "fixed":
            return
        features, rewards = self.course.features[:, :known], self._rewards[:, :known]
        usable = (self.course.available & self.course.rewarded)[:, :known]
        if not usable.any():
            return
        if usable.all():
            data = summarise_stack(features, rewards)
        else:
            rows = zip(features, rewards, usable, strict=True)
            data = summarise(((row[own], value[own]) for row, value, own in rows), model.size)
        self._participants_used = int(usable.any(axis=1).sum())
        learned = learn(model, data, self._hyperparameters, due.kind == "hyperparameters")
        self._hyperparameters = learned.hyperparameters
        self._population, means, covariances = learned.posterior
        own = Gaussian(means[:, model.advantage_weights], covariances)
        self._beliefs = own if model.personalised else self._shared_belief()

    def decide(self, point: Point) -> None:
        step, people, histories = point.index - 1, self._trial.participants, self._histories
        turns = self.take_rewards(step)
        warming_up = is_warming_up(self._trial.protocol, point.day, self._participants_used)
        available = [
            t.available and not h.limit_reached(point)
            for t, h in zip(turns, histories, strict=True)
        ]
        occasions = [
            Occasion(
                history.situation(point, turn.report, FIRST_DAY, participant.attributes),
                is_available,
                draw_for(self._seed, participant.id, point.index),
                warming_up,
            )
            for participant, history, turn, is_available in zip(
                people, histories, turns, available, strict=True
            )
        ]
        noise = self._hyperparameters.noise_variance
        assigned = assign_all(self._model, self._beliefs, occasions, noise)
        for participant, history, own in zip(people, histories, assigned, strict=True):
            history.actions[point.index] = own.action
            participant.respond(own.action)
        self.course.available[:, step] = available
        features = np.fromiter(chain.from_iterable(own.features for own in assigned), np.float64)
        self.course.features[:, step] = features.reshape(len(people), -1)
        self.course.probabilities[:, step] = [own.probability for own in assigned]
        (mean, covariance), at = self._population, self._model.advantage_weights[0]
        self.course.action_intercept[step] = mean[at], covariance[at, at]

    def take_rewards(self, index: int) -> list[Turn]:
        """Everyone's turn after the point `index`. It brings that point's reward, if any."""
        turns = [participant.turn() for participant in self._trial.participants]
        if index:
            learns_cost, engineered = self._trial.protocol.learns_cost, []
            for history, (_, _, reward, _, _) in zip(self._histories, turns, strict=True):
                if reward is not None and learns_cost:  # no cost is taken off: no spread is needed
                    history.rewards[index] = reward
                elif reward is not None:
                    reward = history.add_reward(index, reward).engineered_reward
                engineered.append(reward)
            self._rewards[:, index - 1] = engineered  # None becomes NaN
            self.course.rewarded[:, index - 1] = ~np.isnan(self._rewards[:, index - 1])
        return turns

    def _shared_belief(self) -> Gaussian:
        weights = newcomer(self._population, self._hyperparameters.random_effects_covariance)
        return self._model.advantage_part(weights)
