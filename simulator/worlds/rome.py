"""The worlds of Huch et al., RoME (NeurIPS 2024). One person enters each day, for a point a day."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
from pydantic import BaseModel

from app.trial.protocol.protocol import Protocol
from app.trial.states import custom
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn


@dataclass
class RomeParticipant:
    """A participant whose states, effects and noise are all drawn in advance, by point."""

    id: str
    start_date: date
    attributes: dict[str, float] = field(default_factory=dict)
    actions: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    states: list[dict[str, float]] = field(default_factory=list)
    effects: list[float] = field(default_factory=list)
    without_message: list[float] = field(default_factory=list)  # the reward, with its noise

    def turn(self) -> Turn:
        """Return the current point's state. The closing report repeats the last one."""
        state = self.states[min(len(self.actions), len(self.states) - 1)]
        return Turn({"state": state}, custom.Report(state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float:
        """Take the current point's action, and return its reward."""
        step = len(self.actions)
        self.actions.append(action)
        self.rewards.append(self.without_message[step] + action * self.effects[step])
        return self.rewards[-1]

    def regret(self) -> float:
        """Return the total reward lost, against sending exactly where the effect is positive."""
        return sum(
            max(effect, 0.0) - action * effect
            for effect, action in zip(self.effects, self.actions, strict=True)
        )


class RomePopulation(BaseModel):
    """One of RoME's environments. The published values of its fields belong to their authors."""

    # Weights are for (1, x, y), where x and y are the two states.
    effect: list[float]
    participant_effects: list[list[float]] | None = None  # by participant: added to `effect`
    time_effects: list[list[float]] | None = None  # by day in the study: added to `effect`
    linear_baseline: list[float] | None = None
    baseline_grid: list[list[float]] = []  # by x and y; used without a linear baseline

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[RomeParticipant]:
        """Return `count` participants who start a day apart, with states uniform from −1 to 1."""
        rng = np.random.default_rng(seed)
        days = protocol.days
        weights = np.zeros((count, days, 3)) + self.effect
        weights += np.array(self.participant_effects or 0.0, ndmin=2)[:count, np.newaxis]
        weights += np.array(self.time_effects or 0.0, ndmin=2)[:days]
        participants = [
            RomeParticipant(str(number), FIRST_DAY + timedelta(days=number))
            for number in range(count)
        ]
        for today in range(count + days - 1):
            active = range(max(today - days + 1, 0), min(today + 1, count))
            states = rng.uniform(-1, 1, (len(active), 2)).tolist()
            for number, (x, y) in zip(active, states, strict=True):
                participant = participants[number]
                participant.states.append({"x": x, "y": y})
                participant.effects.append(float(weights[number, today - number] @ (1, x, y)))
                participant.without_message.append(self._baseline(x, y) + rng.normal())
        return participants

    def description(self) -> str:
        """Return a sentence on where the participants come from, for a report."""
        return "They follow the simulation of Huch et al. (RoME, NeurIPS 2024)."

    def identity(self) -> str:
        """Return all the parameters as JSON, to tell populations apart."""
        return self.model_dump_json()

    def _baseline(self, x: float, y: float) -> float:
        """Return the expected reward without a message in this state."""
        if self.linear_baseline:
            return float(np.dot(self.linear_baseline, (1, x, y)))
        return self.baseline_grid[round(50 * (x + 1))][round(50 * (y + 1))]
