"""Play one trial in memory, by the very rules that the service applies."""

from datetime import date
from typing import NamedTuple

import numpy as np

from app.bandit.model import Array, Gaussian, summarise, summarise_stack
from app.bandit.posterior import newcomer
from app.trial.assignment import Occasion, assign_all, is_warming_up
from app.trial.calendar import Point, point_numbered
from app.trial.design import Report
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
        self._trial, self._seed = trial, trial.study_seed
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
        features, rewards = self.course.features[:, :known], self._rewards[:, :known]
        if (usable := self._available[:, :known]).all():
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
        reports = [self._reports[participant.news()] for participant in people]
        if step:
            self._rewards[:, step - 1] = self._take_rewards(point, reports)
        warming_up = is_warming_up(self._trial.protocol, point.day, self._participants_used)
        available = [not history.limit_reached(point) for history in histories]
        occasions = [
            Occasion(
                history.situation(point, report, FIRST_DAY, {}),
                is_available,
                draw_for(self._seed, participant.id, point.index),
                warming_up,
            )
            for participant, history, report, is_available in zip(
                people, histories, reports, available, strict=True
            )
        ]
        noise = self._hyperparameters.noise_variance
        assigned = assign_all(self._model, self._beliefs, occasions, noise)
        for participant, history, own in zip(people, histories, assigned, strict=True):
            history.actions[point.index] = own.action
            participant.respond(own.action)
        self._available[:, step] = available
        self.course.features[:, step] = [own.features for own in assigned]
        self.course.probabilities[:, step] = [own.probability for own in assigned]
        (mean, covariance), at = self._population, self._model.advantage_weights[0]
        self.course.action_intercept[step] = mean[at], covariance[at, at]

    def _take_rewards(self, point: Point, reports: list[Report]) -> list[float]:
        """Add those of the point before to the histories, and return them as engineered."""
        values, rewarded = [report.reward() or 0.0 for report in reports], point.index - 1
        pairs = zip(self._histories, values, strict=True)
        if not self._trial.protocol.learns_cost:
            return [history.add_reward(rewarded, own).engineered_reward for history, own in pairs]
        for history, own in pairs:  # no cost is taken off, so their spread is not needed
            history.rewards[rewarded] = own
        return values

    def _shared_belief(self) -> Gaussian:
        weights = newcomer(self._population, self._hyperparameters.random_effects_covariance)
        return self._model.advantage_part(weights)
