"""What one run of the scenarios plays."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

from app.trial.protocol.protocol import Protocol
from simulator.scenarios.worlds import NO_EFFECT, Assumptions, World


class Rehearsal(NamedTuple):
    """A design, its worlds, and the trials that are played in each."""

    protocol: Protocol
    written_days: int  # the protocol's own, which --days may have replaced
    assumptions: Assumptions
    worlds: Mapping[str, World]
    participants: int
    seeds: range  # of each world's trials
    compared_trials: int  # how many of those are also played under a coin, and with no messages
    alpha: float

    def identity(self) -> dict[str, object]:
        """Return everything that must be the same for the scenarios to be resumed."""
        people = (people.models.model_dump_json() for people in self.worlds[NO_EFFECT].values())
        assumed = self.assumptions
        return {
            "protocol": self.protocol.model_dump(mode="json"),
            "number of participants": self.participants,
            "user models": hashlib.sha256("".join(people).encode()).hexdigest(),
            "--effect": list(assumed.effects.values()),
            "--fading": assumed.half_life,
            "--leaving": assumed.leaving,
            "--habituation": assumed.habituation,
            "--availability": assumed.availability,
        }

    def percentage_points_per_unit(self, component: str | None) -> float | None:
        """Return what one unit of a yes-or-no reward is in percentage points, or else None."""
        models = self.worlds[NO_EFFECT][component].models
        limits = models.protocol.reward
        return 100 / (limits.max - limits.min) if models.outcomes == "yes or no" else None
