"""StepCountJITAI (Karine and Marlin 2024), by its published rules, cut down to two actions.

Each message builds a habit that weakens later ones, and ill-timed ones make people leave.
"""

from typing import Any

import numpy as np
from scipy.special import expit, gammaincinv

from app.trial.protocol.protocol import Protocol
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import participant_ids
from simulator.worlds.scripted import Life, Scripted

PEOPLE = 100
PROTOCOL: dict[str, Any] = {
    "design": "custom",
    "days": 50,
    "times_of_day": ["noon"],
    "reward": {"min": 0, "max": 400},
    "state": {"sure": {"min": 0, "max": 1}},
    "baseline": {"intercept": {"mean": 50, "sd": 50}, "sure": {"mean": 0, "sd": 50}},
    "advantage": {"intercept": {"mean": 50, "sd": 50}, "sure": {"mean": 0, "sd": 50}},
}
_VARIANCE, _MOST_STEPS = 10.0**2, 400.0


class StepCountPopulation:
    def draw(self, environment: str, count: int, protocol: Protocol, seed: int) -> list[Scripted]:
        rng, days = np.random.default_rng(seed), protocol.last_index
        return [Scripted(name, FIRST_DAY, _life(days, rng)) for name in participant_ids(count)]

    def description(self) -> str:
        return "They follow the rules of StepCountJITAI (Karine and Marlin 2024)."

    def identity(self) -> str:
        return "step_count"


def _life(days: int, rng: np.random.Generator) -> Life:
    contexts = rng.integers(2, size=days + 1)  # the closing report has a state too
    beliefs = expit((contexts + 0.4 * rng.normal(size=days + 1) - 0.5) / 0.16)
    habit, risk, steps = 0.1, 0.1, 0.0
    for context, belief, luck in zip(contexts, beliefs.tolist(), rng.random(days + 1), strict=True):
        sent = yield None if risk >= 0.99 else {"sure": abs(2 * belief - 1)}, steps
        is_right = sent and (belief > 0.5) == context
        habit = min(habit + 0.05, 1.0) if sent else 0.9 * habit
        if sent:
            risk = 0.9 * risk if is_right else min(risk + 0.4, 1.0)
        mean = 0.1 + (200 * (1 - habit) if is_right else 0.0)
        # By its quantile, so that every policy meets the same luck.
        steps = min(float(gammaincinv(mean**2 / _VARIANCE, luck)) * _VARIANCE / mean, _MOST_STEPS)
