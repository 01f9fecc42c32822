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

PEOPLE = 120
# Standard deviations: of the noise, of people's own levels, of a level's effect, and of what the
# state adds to that.
NOISE, BETWEEN_PEOPLE, OF_LEVELS, BY_STATE = 1.0, 0.5, 0.12, 0.06


def protocol_keys(*sizes: int) -> dict[str, Any]:
    """With a learned factor of each size, at its defaults."""
    return {
        "design": "custom",
        "preset": "recommended-2",
        "days": 60,
        "times_of_day": ["day"],
        "send": "always",
        "state": {"busy": {"min": 0, "max": 1}},
        "reward": {"min": -10, "max": 10},
        "noise_variance": NOISE**2,
        "baseline": {"intercept": {"mean": 0, "sd": 1}, "busy": {"mean": 0, "sd": 0.3}},
        "advantage": {"intercept": {"mean": 0, "sd": 0.3}},
        "factors": {
            f"f{number}": {
                "shares": {f"l{level}": 1 for level in range(size)},
                "learned": True,
                "moderators": ["busy"],
            }
            for number, size in enumerate(sizes)
        },
    }


@dataclass
class Taster:
    id: str
    busy: list[int]  # by point
    without_message: list[float]
    effects: dict[str, dict[str, Array]]  # by factor and level, and then by the state
    start_date: date = FIRST_DAY
    attributes: State = field(default_factory=dict)
    actions: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    gain: float = 0.0  # what their messages added, over levels drawn uniformly

    def turn(self) -> Turn:
        state = {"busy": self.busy[len(self.actions) % len(self.busy)]}
        return Turn({"state": state}, custom.Report(state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float:
        step, added = len(self.actions), 0.0
        for name, level in (levels or {}).items():
            effects = {other: own[self.busy[step]] for other, own in self.effects[name].items()}
            added += effects[level]
            self.gain += effects[level] - sum(effects.values()) / len(effects)
        self.actions.append(action)
        self.rewards.append(float(self.without_message[step] + added))
        return self.rewards[-1]


class TastesPopulation(NamedTuple):
    personal_sd: float  # τ

    def draw(self, environment: str, count: int, protocol: Protocol, seed: int) -> list[Taster]:
        rng, points = np.random.default_rng(seed), protocol.last_index
        people = [
            Taster(
                who,
                rng.integers(2, size=points).tolist(),
                (rng.normal(0, BETWEEN_PEOPLE) + rng.normal(0, NOISE, points)).tolist(),
                {name: {} for name in protocol.factors},
            )
            for who in participant_ids(count)
        ]
        for name, factor in protocol.factors.items():
            for level in factor.shares:
                shared = rng.normal(0, OF_LEVELS) + rng.normal(0, BY_STATE) * np.arange(2)
                for person in people:
                    person.effects[name][level] = shared + self.personal_sd * rng.normal()
        return people

    def description(self) -> str:
        return f"They are synthetic, and differ in a level's effect by {self.personal_sd:g}."

    def identity(self) -> str:
        return repr(self)
