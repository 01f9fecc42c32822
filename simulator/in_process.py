"""Play one trial in memory, by the very rules that the service applies."""

from datetime import date
from typing import NamedTuple

import numpy as np

from app.bandit.model import Array, Gaussian, summarise
from app.bandit.posterior import newcomer
from app.trial.assignment import Occasion, assign_all, is_warming_up
from app.trial.calendar import Point, point_numbered
from app.trial.draw import draw_for
from app.trial.history import History
from app.trial.learning import learn
from app.trial.nights import due_update
from app.trial.reward_model import RewardModel
from simulator.testbed.environment import report_of
from simulator.trial import FIRST_DAY, Trial, moment_of


class Course(NamedTuple):
    """How the trial went. The actions and rewards stay with its participants."""

    probabilities: Array  # by participant and point
    features: Array  # by participant, point and weight
    action_intercept: Array  # by point: the population's posterior mean and variance


def play_in_process(trial: Trial) -> Course:
    player = _Player(trial)
    for index in range(1, trial.protocol.last_index + 1):
        point = point_numbered(trial.protocol, index)
        player.run_due_update(point)
        player.decide(point)
    return player.course


class _Player:
    def __init__(self, trial: Trial) -> None:
        protocol, everyone = trial.protocol, len(trial.participants)
        self._trial = trial
        self._model = model = RewardModel(protocol)
        self._histories = [History(protocol) for _ in range(everyone)]
        self._reports = {
            (reward, used): protocol.read_report(report_of(reward, used))
            for reward in range(4)
            for used in (False, True)
        }
        shape = (everyone, protocol.last_index)
        self._rewards = np.zeros(shape)
        self.course = Course(
            np.zeros(shape), np.zeros((*shape, model.size)), np.zeros((shape[1], 2))
        )
        self._available = np.ones(shape, dtype=np.bool_)
        self._participants_used = 0
        self._last_night: date | None = None
        self._hyperparameters, self._population = model.initial, model.prior
        self._beliefs = self._shared_belief()

    def run_due_update(self, point: Point) -> None:
        protocol, model = self._trial.protocol, self._model
        now = moment_of(point, FIRST_DAY, protocol.timezone)
        due = due_update(protocol, self._trial.starts_at, self._last_night, now)
        self._last_night = due.night if due else self._last_night
        known = point.index - 2  # the last point's reward comes with this point's report
        if due is None or known < 1 or protocol.policy == "fixed":
            return
        rows = list(zip(self.course.features[:, :known], self._rewards[:, :known], strict=True))
        if not (usable := self._available[:, :known]).all():
            rows = [(row[own], value[own]) for (row, value), own in zip(rows, usable, strict=True)]
        self._participants_used = int(usable.any(axis=1).sum())
        refit = due.kind == "hyperparameters"
        learned = learn(model, summarise(rows, model.size), self._hyperparameters, refit)
        self._hyperparameters = learned.hyperparameters
        self._population, means, covariances = learned.posterior
        own = Gaussian(means[:, model.advantage_weights], covariances)
        self._beliefs = own if model.personalised else self._shared_belief()

    def decide(self, point: Point) -> None:
        step = point.index - 1
        occasions = [self._report(position, point) for position in range(len(self._histories))]
        assigned = assign_all(self._model, self._beliefs, occasions)
        for position, own in enumerate(assigned):
            self._histories[position].actions[point.index] = own.action
            self._trial.participants[position].respond(own.action)
        self.course.features[:, step] = [own.features for own in assigned]
        self.course.probabilities[:, step] = [own.probability for own in assigned]
        (mean, covariance), at = self._population, self._model.advantage_weights[0]
        self.course.action_intercept[step] = mean[at], covariance[at, at]

    def _report(self, position: int, point: Point) -> Occasion:
        participant, history = self._trial.participants[position], self._histories[position]
        report = self._reports[participant.news()]
        if reward := history.add_report(point.index, report):
            self._rewards[position, reward.decision_index - 1] = reward.engineered_reward
        draw = draw_for(self._trial.study_seed, participant.id, point.index)
        self._available[position, point.index - 1] = available = not history.limit_reached(point)
        warming_up = is_warming_up(history.protocol, point.day, self._participants_used)
        return Occasion(
            history.situation(point, report, FIRST_DAY, {}), available, draw, warming_up
        )

    def _shared_belief(self) -> Gaussian:
        weights = newcomer(self._population, self._hyperparameters.random_effects_covariance)
        return self._model.advantage_part(weights)
