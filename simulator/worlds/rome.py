"""The worlds of Huch et al., RoME (NeurIPS 2024). One person enters each day, for a point a day."""

from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np
from pydantic import BaseModel

from app.trial.protocol.protocol import Protocol
from app.trial.states import custom
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn


class RomePopulation(BaseModel):
    """Weights are for (1, x, y). Their published values belong to others."""

    effect: list[float]
    participant_effects: list[list[float]] | None = None
    time_effects: list[list[float]] | None = None
    linear_baseline: list[float] | None = None
    baseline_grid: list[list[float]] = []

    def draw(self, environment: str, count: int, protocol: Protocol, seed: int) -> list["Person"]:
        rng, days = np.random.default_rng(seed), protocol.days
        weights = np.zeros((count, days, 3)) + self.effect
        weights += np.array(self.participant_effects or 0.0, ndmin=2)[:count, np.newaxis]
        weights += np.array(self.time_effects or 0.0, ndmin=2)[:days]
        people = [Person(str(n), FIRST_DAY + timedelta(days=n)) for n in range(count)]
        for today in range(count + days - 1):
            present = range(max(today - days + 1, 0), min(today + 1, count))
            for n, (x, y) in zip(
                present, rng.uniform(-1, 1, (len(present), 2)).tolist(), strict=True
            ):
                people[n].states.append({"x": x, "y": y})
                people[n].effects.append(float(weights[n, today - n] @ (1, x, y)))
                people[n].without_message.append(self._baseline(x, y) + rng.normal())
        return people

    def description(self) -> str:
        return "They follow the simulation of Huch et al. (RoME, NeurIPS 2024)."

    def identity(self) -> str:
        return self.model_dump_json()

    def _baseline(self, x: float, y: float) -> float:
        if self.linear_baseline:
            return float(np.dot(self.linear_baseline, (1, x, y)))
        return self.baseline_grid[round(50 * (x + 1))][round(50 * (y + 1))]


@dataclass
class Person:
    id: str
    start_date: date
    attributes: dict[str, float] = field(default_factory=dict)
    actions: list[int] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    states: list[dict[str, float]] = field(default_factory=list)
    effects: list[float] = field(default_factory=list)
    without_message: list[float] = field(default_factory=list)

    def turn(self) -> Turn:
        state = self.states[min(len(self.actions), len(self.states) - 1)]
        return Turn({"state": state}, custom.Report(state, None), None)

    def respond(self, action: int, levels: Levels | None = None) -> float:
        step = len(self.actions)
        self.actions.append(action)
        self.rewards.append(self.without_message[step] + action * self.effects[step])
        return self.rewards[-1]

    def regret(self) -> float:
        return sum(max(e, 0.0) - a * e for e, a in zip(self.effects, self.actions, strict=True))
