"""Play one trial in memory, by the very rules that the service applies."""

from datetime import datetime
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array, Statistics, summarise, summarise_stack
from app.trial.assignment.assigning import Occasion, assign_all
from app.trial.assignment.availability import Asking
from app.trial.assignment.levels import Drawn
from app.trial.assignment.rules import rules_for
from app.trial.learning.learner import Learner
from app.trial.participants.history import History
from simulator.alone import is_alone
from simulator.trial import FIRST_DAY, Trial, moment_of
from simulator.worlds.interface import Levels, Turn


class Course(NamedTuple):
    """How the trial went. The actions and rewards stay with its participants."""

    probabilities: Array  # by participant and point
    features: Array  # by participant, point and weight; 0 at an unavailable point
    action_intercept: Array  # by slot: the population's posterior mean and variance
    available: NDArray[np.bool_]  # by participant and point
    rewarded: NDArray[np.bool_]  # whether the point's reward was reported
    factors: list[list[dict[str, Drawn]]]  # by participant, of each message that has any


def play_in_process(trial: Trial) -> Course:
    """Time passes in slots: one for each time of day, from the study's first day on."""
    if not is_alone(trial.protocol):
        raise ValueError("in memory, a design is played `alone`")
    player = _Player(trial)
    for slot in range(player.slots):
        player.decide(slot)
    player.take_turns(player.slots)
    return player.course


class _Player:
    def __init__(self, trial: Trial) -> None:
        self._trial, self._rules = trial, (rules := rules_for(trial.protocol))
        self._learner = Learner(rules.model, trial.starts_at)
        self._histories = [
            History(trial.protocol, start_date=one.start_date) for one in trial.participants
        ]
        days_late = np.array([(one.start_date - FIRST_DAY).days for one in trial.participants])
        self._first_slots = days_late * len(rules.schedule.times_of_day)
        shape = (len(trial.participants), rules.schedule.last_index)
        self._points = [rules.schedule.point(step + 1) for step in range(shape[1])]
        self.slots = int(self._first_slots.max()) + shape[1]
        self._rewards = np.zeros(shape)
        self._points_ahead = trial.protocol.ahead_days * rules.schedule.each_day
        self._levels: dict[tuple[int, int], Levels] = {}  # of messages still to be shown
        self.course = Course(
            np.zeros(shape),
            np.zeros((*shape, rules.model.width)),
            np.zeros((self.slots, 2)),
            np.zeros(shape, np.bool_),
            np.zeros(shape, np.bool_),
            [[] for _ in trial.participants],
        )

    def decide(self, slot: int) -> None:
        trial, rules, course = self._trial, self._rules, self.course
        point = rules.schedule.point(slot + 1)
        now = moment_of(trial.protocol, point, FIRST_DAY, trial.protocol.timezone)
        self._learner.run_due_update(now, self._statistics)
        (mean, covariance), at = self._learner.population, rules.model.advantage_weights[0]
        course.action_intercept[slot] = mean[at], covariance[at, at]
        if not (turns := self.take_turns(slot)):
            return
        # With `ahead_days`, the phone asks for its point, and then fills its store of decisions.
        for later in range(1 + self._points_ahead):
            undecided = [
                (who, step + later, turn)
                for who, step, turn in turns
                if step + later < len(self._points)
                and step + later + 1 not in self._histories[who].actions
            ]
            if undecided:
                self._assign(undecided, now, is_ahead=later > 0)
        for who, step, turn in turns:
            action, levels = (
                self._histories[who].actions[step + 1],
                self._levels.pop((who, step), None),
            )
            if (
                reward := trial.participants[who].respond(action * turn.available, levels)
            ) is not None:
                self._take_reward(who, step, reward)

    def _assign(self, turns: list[tuple[int, int, Turn]], now: datetime, is_ahead: bool) -> None:
        trial, rules, course, seed = self._trial, self._rules, self.course, self._trial.study_seed
        occasions, askings = [], []
        for who, step, turn in turns:
            person, history = trial.participants[who], self._histories[who]
            point = self._points[step]
            at = (
                moment_of(trial.protocol, point, person.start_date, trial.protocol.timezone)
                if is_ahead
                else None
            )
            askings.append(asking := Asking(point, now, at=at))
            situation = history.situation(point, turn.report, person.attributes)
            available = (turn.available or is_ahead) and not rules.cap_reached(
                history, point, asking.moment
            )
            occasions.append(
                Occasion.of(seed, person.id, rules, history, asking, situation, available)
            )
        people, steps = np.array([turn[:2] for turn in turns]).T
        assigned = assign_all(rules, self._learner.belief(people), occasions)
        for (who, step, _), asking, own in zip(turns, askings, assigned, strict=True):
            paced = own.probability if own.budget or own.warm_up else None  # only a budget needs it
            self._histories[who].add_decision(asking.point, asking.moment, own.action, paced)
            if own.factors:
                course.factors[who].append(own.factors)
                self._levels[who, step] = {name: one["level"] for name, one in own.factors.items()}
        is_available = np.array([occasion.available for occasion in occasions])
        rows = (own.features + (own.carryover_features or []) for own in assigned)
        features = np.fromiter(chain.from_iterable(compress(rows, is_available)), np.float64)
        places = people[is_available], steps[is_available]
        course.features[places] = features.reshape(-1, rules.model.width)
        course.probabilities[people, steps] = [own.probability for own in assigned]
        course.available[people, steps] = is_available

    def take_turns(self, slot: int) -> list[tuple[int, int, Turn]]:
        """Returns who has a decision to come, how many points they have had, and their turn."""
        turns = []
        for who, step in enumerate((slot - self._first_slots).tolist()):
            if 0 <= step <= len(self._points):  # the closing report too
                turn = self._trial.participants[who].turn()
                if step and turn.reward is not None:
                    self._take_reward(who, step - 1, turn.reward)
                if step < len(self._points):
                    turns.append((who, step, turn))
        return turns

    def _take_reward(self, who: int, step: int, reward: float) -> None:
        history = self._histories[who]
        if history.protocol.delayed_cost == "learned":  # no cost is taken off: no spread is needed
            self._rewards[who, step] = history.rewards[step + 1] = reward
        else:
            self._rewards[who, step] = history.add_reward(step + 1, reward).engineered_reward
        self.course.rewarded[who, step] = True

    def _statistics(self) -> Statistics | None:
        """Of everyone up to the last who has a reward."""
        usable = self.course.available & self.course.rewarded
        if not usable.any():
            return None
        part = tuple(slice(np.flatnonzero(usable.any(axis))[-1] + 1) for axis in (1, 0))
        features, rewards, usable = self.course.features[part], self._rewards[part], usable[part]
        if usable.all():
            return summarise_stack(features, rewards)
        rows = zip(features, rewards, usable, strict=True)
        return summarise(((row[own], value[own]) for row, value, own in rows), features.shape[-1])
