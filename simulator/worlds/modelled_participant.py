"""A participant who replays a modelled person's days, and responds to messages by their model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from app.trial.participants.history import History
from app.trial.participants.situations import Situations
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import Point
from app.trial.states import custom
from app.trial.states.design import Report, State, states_in_term
from app.trial.states.state_rules import RecentMessages, SuppliedState
from simulator.answers import DECIMALS, as_an_answer
from simulator.pilot.models import AVAILABLE, SILENT, Models, Person
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn
from simulator.worlds.paper import miwaves_turn

_HABIT_HALF_LIFE_DAYS = 7


@dataclass
class Leaving:
    """When someone leaves for good. They are then silent, and every reward is the lowest."""

    messages_left: float = math.inf  # how many more they take
    share_of_trial: float = math.inf  # they go once so much of it has passed


class MessageResponse(NamedTuple):
    """How one participant responds to messages, after an experiment has varied their model."""

    advantage_weights: list[float]  # in the order of the advantage's terms
    dosage_weight: float
    shifts: list[float]  # by day: added to a message's effect
    scales: list[float]  # by day: multiplies the rest of the effect
    leaving: Leaving
    slow_habituation: float = 0.0  # the share of the effect that a full habit takes away
    level_effect_scale: float = 1.0  # multiplies what each level of a factor adds
    heeds_recent_messages: bool = True  # if False, states that count messages are taken as 0


class RewardParts(NamedTuple):
    """What a point's reward is made of, before it is clipped to its range."""

    without_message: float
    message_effect: float


class Timeline(NamedTuple):
    """A trial's points as the models count them, which all its participants share."""

    points: list[Point]  # by step
    situations: Situations

    @classmethod
    def of(cls, models: Models, trial_protocol: Protocol) -> "Timeline":
        """Return as many of the models' points as the trial has."""
        indices = range(1, trial_protocol.last_index + 1)
        return cls(list(map(models.protocol.schedule.point, indices)), Situations())


class ModelledParticipant:
    """A participant whose states, gaps and residuals are those of one modelled person."""

    def __init__(
        self,
        participant_id: str,
        models: Models,
        person: Person,
        response: MessageResponse,
        trial_protocol: Protocol,
        rng: np.random.Generator,
        timeline: Timeline,
    ) -> None:
        """Make all the participant's random draws in advance.

        They report what `trial_protocol` asks for, but their rewards follow the terms of the
        models' own protocol.
        """
        self.id = participant_id
        self.start_date = FIRST_DAY
        self.attributes = _accepted_values(person.attributes, trial_protocol.attributes)
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self.reward_parts: list[RewardParts] = []
        self._models = models
        self._person = person
        self._response = response
        self._trial_protocol = trial_protocol
        self._points, self._situations = timeline
        self._history = History(models.protocol)
        self._baseline = _linear_predictor(list(person.baseline), list(person.baseline.values()))
        advantage_terms = list(models.protocol.priors("advantage"))
        self._advantage = _linear_predictor(advantage_terms, response.advantage_weights)
        self._unheeded_states = [
            name
            for name, rule in models.protocol.state.items()
            if not response.heeds_recent_messages and isinstance(rule, RecentMessages)
        ]
        self._habit = 0.0  # from 0 to 1: a moving average of the actions
        self._habit_decay = 0.5 ** (1 / (_HABIT_HALF_LIFE_DAYS * len(models.protocol.times_of_day)))
        self._reported_state = self._state_at(0)  # at the current point
        self.leaving = response.leaving  # a person's components share it
        self._residuals = _draw_residuals(models, person, trial_protocol.last_index, rng)
        self._uniforms = rng.random(trial_protocol.last_index).tolist()  # one for each point
        self._level_effects = _draw_level_effects(trial_protocol, rng)

    def take_place_of(self, start_date: date, attributes: State) -> None:
        """Take the start date and the attributes of someone who is enrolled already."""
        self.start_date = start_date
        self.attributes = attributes
        given = _accepted_values(attributes, self._models.protocol.attributes)
        known = {**self._person.attributes, **given}
        self._person = self._person.model_copy(update={"attributes": known})

    def turn(self) -> Turn:
        """Return their report at the current point, with the previous reward if it is reported."""
        step = len(self.rewards)
        presence = self._presence(step)
        reward = self._history.rewards.get(step)
        protocol = self._trial_protocol
        if protocol.design == "miwaves":
            body, report = self._miwaves_turn()[:2]
        else:
            state = _accepted_values(self._reported_state, protocol.reported_states)
            body = {"state": state, "reward": reward}
            report = custom.Report(state, reward)
        if protocol.outcomes and reward is not None:
            body = {**body, "outcomes": self._secondary_outcomes(reward, self._uniforms[step - 1])}
        return Turn(body, report, reward, presence == AVAILABLE, presence == SILENT)

    def _secondary_outcomes(self, reward: float, uniform: float) -> dict[str, float]:
        """Return a synthetic value for each of the protocol's further outcomes.

        Its position in its range is midway between the reward's position and the uniform draw.
        """
        reward_range = self._models.protocol.reward
        reward_position = (reward - reward_range.min) / (reward_range.max - reward_range.min)
        position = (reward_position + uniform) / 2
        return {
            name: limits.clip(round(limits.min + position * (limits.max - limits.min), 4))
            for name, limits in self._trial_protocol.outcomes.items()
        }

    def respond(self, action: int, levels: Levels | None = None) -> None:
        """Earn the current point's reward under this action. It is reported with the next turn."""
        step = len(self.rewards)
        index = step + 1
        model_protocol = self._models.protocol
        parts = self._current_reward_parts(levels)
        reward = self._clip_and_round(
            parts.without_message + action * parts.message_effect, self._uniforms[step]
        )
        if self._has_left(step):
            reward = model_protocol.reward.min
        question = self._trial_protocol.question
        if question and question.unanswered is not None and not self._is_reward_reported(step):
            reward = question.unanswered  # that is what the trial measures
        self.reward_parts.append(parts)
        self.actions.append(action)
        self.rewards.append(reward)
        self._history.actions[index] = action
        if self._is_reward_reported(step):
            self._history.rewards[index] = reward
        self._habit = self._habit_decay * self._habit + (1 - self._habit_decay) * action
        self._reported_state = self._state_at(index)
        self.leaving.messages_left -= action

    def _current_reward_parts(self, levels: Levels | None) -> RewardParts:
        """Return this point's reward without a message, and what one with these levels adds."""
        step = len(self.rewards)
        model_protocol = self._models.protocol
        response = self._response
        point = self._points[step]
        report: Report
        if model_protocol.design == "miwaves":
            report = self._miwaves_turn().report
        else:
            report = custom.Report(self._reported_state, None)
        self._history.start_date = self.start_date  # a phone may have moved it
        situation = self._situations.at(self._history, point, report, self._person.attributes)
        state = model_protocol.as_numbers(situation.state)
        for name in self._unheeded_states:
            state[name] = 0.0

        delayed_effect = response.dosage_weight * situation.dosage
        without_message = self._baseline(state) + delayed_effect + self._residuals[step]
        level_effect = 0.0
        if levels:
            level_effect = sum(self._level_effects.get(level, 0.0) for level in levels.items())
        advantage = self._advantage(state) + response.level_effect_scale * level_effect
        effect = response.shifts[point.day - 1] + response.scales[point.day - 1] * advantage
        return RewardParts(without_message, effect * (1 - response.slow_habituation * self._habit))

    def _has_left(self, step: int) -> bool:
        """Whether the participant has left by this step."""
        leaving = self.leaving
        return leaving.messages_left <= 0 or step >= leaving.share_of_trial * len(self._uniforms)

    def _presence(self, step: int) -> str:
        """Return AVAILABLE, UNAVAILABLE or SILENT for this step. Whoever has left is silent."""
        if self._has_left(step):
            return SILENT
        return self._person.presence[step % len(self._person.presence)]

    def _state_at(self, step: int) -> State:
        """Return the person's reported states at a step. Their days repeat."""
        position = step % len(self._person.presence)
        return {name: values[position] for name, values in self._person.states.items()}

    def _miwaves_turn(self) -> Turn:
        """Return the MiWaves report that conveys the last reward and the current cannabis use."""
        used_cannabis = float(self._reported_state["no_cannabis"]) < 0.5
        return miwaves_turn(self.rewards[-1] if self.rewards else 0, used_cannabis)

    def _is_reward_reported(self, step: int) -> bool:
        """Return whether the service gets this step's reward.

        Only a decided point has a reward. The person may have a gap there, but a MiWaves report
        cannot leave a reward out.
        """
        if self._presence(step) == SILENT:
            return False
        if self._person.residuals[step % len(self._person.presence)] is not None:
            return True
        is_last = step + 1 == self._trial_protocol.last_index
        return self._trial_protocol.design == "miwaves" and (
            is_last or self._presence(step + 1) != SILENT
        )

    def _clip_and_round(self, value: float, uniform: float) -> float:
        """Return the value as a reward of the models' kind, or one that an answer can give.

        The uniform draw decides whether it is rounded up or down, which keeps the mean.
        """
        limits = self._models.protocol.reward
        value = limits.clip(value)
        question = self._trial_protocol.question
        if question and question.answers:
            return as_an_answer(question, value, uniform)
        if self._models.outcomes == "yes or no":
            threshold = limits.min + uniform * (limits.max - limits.min)
            return limits.max if threshold < value else limits.min
        if self._models.outcomes == "whole numbers":
            return limits.clip(float(math.floor(value + uniform)))
        return limits.clip(round(value, DECIMALS)) if question else value


def _draw_level_effects(
    protocol: Protocol, rng: np.random.Generator
) -> dict[tuple[str, str], float]:
    """Draw what each (factor, level) adds for one person, with the spread that the priors give.

    A factor's effects average 0.
    """
    effects = {}
    for name, factor in protocol.factors.items():
        sd = math.sqrt(factor.random_effect_variance * protocol.noise_variance)
        drawn = rng.spawn(1)[0].normal(0, sd, len(factor.shares))
        centred = (drawn - drawn.mean()).tolist()
        for level, effect in zip(factor.shares, centred, strict=True):
            effects[name, level] = effect
    return effects


def _accepted_values(values: State, rules: Mapping[str, SuppliedState]) -> State:
    """Return the values that these rules ask for, clipped or defaulted as the service would."""
    return {
        name: value
        for name, rule in rules.items()
        if name in values and (value := rule.as_used(values[name])) is not None
    }


def _linear_predictor(
    terms: list[str], weights: list[float]
) -> Callable[[Mapping[str, float]], float]:
    """Return the function that gives the weighted sum of these terms in a state."""
    weighted_terms = list(zip(map(states_in_term, terms), weights, strict=True))

    def predict(state: Mapping[str, float]) -> float:
        """Return the sum over the terms of each weight times its states' product."""
        total = 0.0
        for names, product in weighted_terms:
            for name in names:
                product *= state[name]
            total += product
        return total

    return predict


def _draw_residuals(
    models: Models, person: Person, count: int, rng: np.random.Generator
) -> list[float]:
    """Return `count` of the person's residuals, in their order, from a day chosen at random.

    A gap gets another of their residuals. A yes-or-no reward gets zeros: rounding is its noise.
    """
    residuals = np.array(person.residuals, np.float64)
    observed = residuals[np.isfinite(residuals)]
    if models.outcomes == "yes or no" or not len(observed):
        return [0.0] * count
    points_per_day = len(models.protocol.times_of_day)
    days_shifted = rng.integers(len(residuals) // points_per_day)
    repeated = np.resize(np.roll(residuals, points_per_day * days_shifted), count)
    substitutes = rng.choice(observed, count)
    filled: list[float] = np.where(np.isnan(repeated), substitutes, repeated).tolist()
    return filled
