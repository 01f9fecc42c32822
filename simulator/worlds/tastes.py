"""A synthetic world where a message is always sent, and people differ in which one suits them."""

from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from app.bandit.model import Array
from app.trial.protocol.protocol import Protocol
from app.trial.states import custom
from app.trial.states.design import State
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn, participant_ids

PARTICIPANTS = 120
NOISE_SD = 1.0
BASELINE_SD = 0.5  # between people, in their mean reward
LEVEL_EFFECT_SD = 0.12  # between a factor's levels, in their average effect
STATE_INTERACTION_SD = 0.06  # between a factor's levels, in what being busy adds to their effect


def protocol_keys(*level_counts: int) -> dict[str, Any]:
    """Return this world's protocol, with a learned factor for each of these numbers of levels.

    The factors are named f0, f1 and so on, and their levels l0, l1 and so on.
    """
    return {
        "design": "custom",
        "preset": "recommended-2",
        "days": 60,
        "times_of_day": ["day"],
        "send": "always",
        "state": {"busy": {"min": 0, "max": 1}},
        "reward": {"min": -10, "max": 10},
        "noise_variance": NOISE_SD**2,
        "baseline": {"intercept": {"mean": 0, "sd": 1}, "busy": {"mean": 0, "sd": 0.3}},
        "advantage": {"intercept": {"mean": 0, "sd": 0.3}},
        "factors": {
            f"f{number}": {
                "shares": {f"l{level}": 1 for level in range(level_count)},
                "learned": True,
                "moderators": ["busy"],
            }
            for number, level_count in enumerate(level_counts)
        },
    }


@dataclass
class TastesParticipant:
    """A participant on whom each level of each factor has an effect of its own."""

    id: str
    busy: list[int]  # by point
    without_message: list[float]  # by point: the reward, with its noise
    effects: dict[str, dict[str, Array]]  # by factor, level and the value of `busy`
    start_date: date = FIRST_DAY
    attributes: State = field(default_factory=dict)
    actions: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    gain: float = 0.0  # what their messages have added, beyond levels drawn uniformly

    def turn(self) -> Turn:
        """Return whether the participant is busy at the current point."""
        state = {"busy": self.busy[len(self.actions) % len(self.busy)]}
        return Turn({"state": state}, custom.Report(state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float:
        """Return the current point's reward for a message with these levels, and update `gain`."""
        step = len(self.actions)
        message_effect = 0.0
        for factor, sent_level in (levels or {}).items():
            effects = {
                level: by_state[self.busy[step]] for level, by_state in self.effects[factor].items()
            }
            message_effect += effects[sent_level]
            self.gain += effects[sent_level] - sum(effects.values()) / len(effects)
        self.actions.append(action)
        self.rewards.append(float(self.without_message[step] + message_effect))
        return self.rewards[-1]


class TastesPopulation(NamedTuple):
    """People whose effect of each level is normal around an average that they all share."""

    personal_sd: float  # τ: the sd between people of a level's effect

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[TastesParticipant]:
        """Draw `count` participants, and the levels' average effects that they share."""
        rng = np.random.default_rng(seed)
        points = protocol.last_index
        participants = []
        for participant_id in participant_ids(count):
            busy = rng.integers(2, size=points)
            without_message = rng.normal(0, BASELINE_SD) + rng.normal(0, NOISE_SD, points)
            participants.append(
                TastesParticipant(
                    id=participant_id,
                    busy=busy.tolist(),
                    without_message=without_message.tolist(),
                    effects={name: {} for name in protocol.factors},
                )
            )
        for name, factor in protocol.factors.items():
            for level in factor.shares:
                level_effect = rng.normal(0, LEVEL_EFFECT_SD)
                by_state = level_effect + rng.normal(0, STATE_INTERACTION_SD) * np.arange(2)
                for participant in participants:
                    participant.effects[name][level] = by_state + self.personal_sd * rng.normal()
        return participants

    def description(self) -> str:
        """Return a sentence on how much the participants differ, for a report."""
        return f"They are synthetic, and differ in a level's effect by {self.personal_sd:g}."

    def identity(self) -> str:
        """Return the population's repr, which holds its only parameter."""
        return repr(self)
