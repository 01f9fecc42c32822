"""StepCountJITAI (Karine and Marlin 2024), by its published rules, cut down to two actions.

Each message builds a habit that weakens later ones, and ill-timed ones make people leave.
"""

from typing import Any

import numpy as np
from scipy.special import expit, gammaincinv

from app.trial.protocol.protocol import Protocol
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import participant_ids
from simulator.worlds.scripted import Script, ScriptedParticipant

PARTICIPANTS = 100
PROTOCOL: dict[str, Any] = {
    "design": "custom",
    "days": 50,
    "times_of_day": ["noon"],
    "reward": {"min": 0, "max": 400},
    "state": {"sure": {"min": 0, "max": 1}},
    "baseline": {"intercept": {"mean": 50, "sd": 50}, "sure": {"mean": 0, "sd": 50}},
    "advantage": {"intercept": {"mean": 50, "sd": 50}, "sure": {"mean": 0, "sd": 50}},
}
_STEPS_VARIANCE = 10.0**2
_MAX_STEPS = 400.0


class StepCountPopulation:
    """StepCountJITAI's participants, who differ only in their random draws."""

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[ScriptedParticipant]:
        """Return `count` participants, who all start on the first day."""
        rng = np.random.default_rng(seed)
        return [
            ScriptedParticipant(participant_id, FIRST_DAY, _script(protocol.last_index, rng))
            for participant_id in participant_ids(count)
        ]

    def description(self) -> str:
        """Return a sentence on where the participants come from, for a report."""
        return "They follow the rules of StepCountJITAI (Karine and Marlin 2024)."

    def identity(self) -> str:
        """Return a fixed name, since this population has no parameters."""
        return "step_count"


def _script(days: int, rng: np.random.Generator) -> Script:
    """Yield one person's state and last step count each day, and receive that day's action.

    A message helps only if it is tailored to the true context, which the app must guess. The state
    is how sure that guess is.
    """
    contexts = rng.integers(2, size=days + 1)  # the closing report has a state too
    beliefs = expit((contexts + 0.4 * rng.normal(size=days + 1) - 0.5) / 0.16).tolist()
    uniforms = rng.random(days + 1)
    habit = 0.1
    risk_of_leaving = 0.1
    steps = 0.0
    for context, belief, uniform in zip(contexts, beliefs, uniforms, strict=True):
        state = None if risk_of_leaving >= 0.99 else {"sure": abs(2 * belief - 1)}
        action = yield state, steps
        is_well_tailored = action and (belief > 0.5) == context
        habit = min(habit + 0.05, 1.0) if action else 0.9 * habit
        if is_well_tailored:
            risk_of_leaving = 0.9 * risk_of_leaving
        elif action:
            risk_of_leaving = min(risk_of_leaving + 0.4, 1.0)
        mean_steps = 0.1 + (200 * (1 - habit) if is_well_tailored else 0.0)
        # Steps are gamma distributed. Drawing by the quantile gives every policy the same luck.
        quantile = float(gammaincinv(mean_steps**2 / _STEPS_VARIANCE, uniform))
        steps = min(quantile * _STEPS_VARIANCE / mean_steps, _MAX_STEPS)
