"""A participant who lives a modelled person's days again, and answers messages by their model."""

import math
from collections.abc import Callable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from app.trial.participants.history import History
from app.trial.protocol.protocol import Protocol
from app.trial.states import custom
from app.trial.states.design import State, factors
from app.trial.states.state_rules import Given, RecentMessages
from simulator.pilot.models import AVAILABLE, SILENT, Models, Person
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn
from simulator.worlds.paper import miwaves_turn

_HABIT_HALF_LIFE_DAYS = 7


class Response(NamedTuple):
    """How someone answers messages, where an experiment changes that."""

    advantage: list[float]  # the weights of the terms
    dosage: float
    shifts: list[float]  # by day: added to a message's effect
    scales: list[float]  # by day: it multiplies the rest of the effect
    slow_habituation: float = 0.0  # the share of the effect that a full habit takes
    # After so many messages they leave, and their rewards are the lowest.
    patience: float = math.inf
    tastes: float = 1.0  # it multiplies what each level of a factor adds for them
    heeds_recent_messages: bool = True  # through the states that count them


class Moment(NamedTuple):
    """What a point's reward is made of, before it is held within its range."""

    without: float  # with no message
    effect: float


class ModelledParticipant:
    def __init__(
        self,
        participant_id: str,
        models: Models,
        person: Person,
        response: Response,
        protocol: Protocol,
        rng: np.random.Generator,
    ) -> None:
        """`protocol` is the trial's. The person's own terms are those of the models' protocol."""
        self.id, self.start_date = participant_id, FIRST_DAY
        self.attributes = _as_allowed(person.attributes, protocol.attributes)
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self.moments: list[Moment] = []
        self._models, self._person, self._response, self._asked = models, person, response, protocol
        self._history = History(models.protocol)
        self._baseline = _linear(list(person.baseline), list(person.baseline.values()))
        self._advantage = _linear(list(models.protocol.priors("advantage")), response.advantage)
        self._residuals = _residuals(models, person, protocol.last_index, rng)
        self._habit, self._messages = 0.0, 0
        self._luck = rng.random(protocol.last_index).tolist()
        self._tastes = _tastes(protocol, rng)

    def turn(self) -> Turn:
        step, presence = len(self.rewards), self._presence(len(self.rewards))
        flags = presence == AVAILABLE, presence == SILENT
        reward = self._history.rewards.get(step)
        if self._asked.design == "miwaves":
            body, report, *_ = self._miwaves_turn()
        else:
            sent = _as_allowed(self._reported_state(), self._asked.reported_states)
            body, report = {"state": sent, "reward": reward}, custom.Report(sent, reward)
        if self._asked.outcomes and reward is not None:
            body = {**body, "outcomes": self._outcomes(reward, self._luck[step - 1])}
        return Turn(body, report, reward, *flags)

    def _outcomes(self, reward: float, luck: float) -> dict[str, float]:
        """Synthetic: each lies midway between the reward's place in its range and a random one."""
        scale = self._models.protocol.reward
        place = ((reward - scale.min) / (scale.max - scale.min) + luck) / 2
        return {
            name: own.clip(round(own.min + place * (own.max - own.min), 4))
            for name, own in self._asked.outcomes.items()
        }

    def respond(self, action: int, levels: Levels | None = None) -> None:
        step, own, response = len(self.rewards), self._models.protocol, self._response
        point, is_miwaves = own.schedule.point(step + 1), own.design == "miwaves"
        own_report = custom.Report(self._reported_state(), None)
        report = self._miwaves_turn().report if is_miwaves else own_report
        self._history.start_date = self.start_date
        given, dosage, *_ = self._history.situation(point, report, self._person.attributes)
        state = own.as_numbers(given)
        if not response.heeds_recent_messages:
            state |= {n: 0.0 for n, rule in own.state.items() if isinstance(rule, RecentMessages)}
        shift, scale = response.shifts[point.day - 1], response.scales[point.day - 1]
        taste = sum(self._tastes.get(own, 0.0) for own in levels.items()) if levels else 0.0
        moment = Moment(
            self._baseline(state) + response.dosage * dosage + self._residuals[step],
            (shift + scale * (self._advantage(state) + response.tastes * taste))
            * (1 - response.slow_habituation * self._habit),
        )
        reward = self._as_outcome(moment.without + action * moment.effect, self._luck[step])
        if self._messages >= response.patience:
            reward = own.reward.min
        self.moments.append(moment)
        self.actions.append(action)
        self.rewards.append(reward)
        self._history.actions[point.index] = action
        if self._is_reported(step):
            self._history.rewards[point.index] = reward
        kept = 0.5 ** (1 / (_HABIT_HALF_LIFE_DAYS * len(own.times_of_day)))
        self._habit, self._messages = (
            kept * self._habit + (1 - kept) * action,
            self._messages + action,
        )

    def _presence(self, step: int) -> str:
        if self._messages >= self._response.patience:
            return SILENT
        return self._person.presence[step % len(self._person.presence)]

    def _reported_state(self) -> State:
        at = len(self.rewards) % len(self._person.presence)
        return {name: values[at] for name, values in self._person.states.items()}

    def _miwaves_turn(self) -> Turn:
        used_cannabis = float(self._reported_state()["no_cannabis"]) < 0.5
        return miwaves_turn(self.rewards[-1] if self.rewards else 0, used_cannabis)

    def _is_reported(self, step: int) -> bool:
        """Only a decided point has a reward. A MiWaves report cannot leave one out."""
        known = self._person.residuals[step % len(self._person.presence)] is not None
        is_last = step + 1 == self._asked.last_index
        implied = self._asked.design == "miwaves" and (
            is_last or self._presence(step + 1) != SILENT
        )
        return self._presence(step) != SILENT and (known or implied)

    def _as_outcome(self, value: float, luck: float) -> float:
        """Rounded up or down at random, which keeps the mean."""
        limits, kind = self._models.protocol.reward, self._models.outcomes
        value = limits.clip(value)
        if kind == "yes or no":
            return (
                limits.max if limits.min + luck * (limits.max - limits.min) < value else limits.min
            )
        return limits.clip(float(math.floor(value + luck))) if kind == "whole numbers" else value


def _tastes(protocol: Protocol, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """By factor and level, what it adds for this person: they differ as the priors say."""
    tastes: dict[tuple[str, str], float] = {}
    for name, factor in protocol.factors.items():
        sd = math.sqrt(factor.random_effect_variance * protocol.noise_variance)
        drawn = rng.spawn(1)[0].normal(0, sd, len(factor.shares))
        tastes.update(
            zip(product([name], factor.shares), (drawn - drawn.mean()).tolist(), strict=True)
        )
    return tastes


def _as_allowed(values: State, rules: Mapping[str, Given]) -> State:
    used = {name: rule.as_used(values[name]) for name, rule in rules.items() if name in values}
    return {name: value for name, value in used.items() if value is not None}


def _linear(terms: list[str], weights: list[float]) -> Callable[[Mapping[str, float]], float]:
    parts = list(zip(map(factors, terms), weights, strict=True))
    return lambda state: sum(
        math.prod(map(state.__getitem__, names), start=w) for names, w in parts
    )


def _residuals(models: Models, person: Person, count: int, rng: np.random.Generator) -> list[float]:
    """The person's own, in their order, from a day chosen at random. A gap gets another of them."""
    own = np.array(person.residuals, np.float64)
    known, day = own[np.isfinite(own)], len(models.protocol.times_of_day)
    if models.outcomes == "yes or no" or not len(known):
        return [0.0] * count
    repeated = np.resize(np.roll(own, day * rng.integers(len(own) // day)), count)
    filled: list[float] = np.where(np.isnan(repeated), rng.choice(known, count), repeated).tolist()
    return filled
