"""The protocol: every choice that a study makes. An amendment gives it a new version.

These records say what a protocol is, and hold only the conditions without which no rule could
run. The defaults and limits of what users may write are in `protocol_input`.
"""

import math
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from app.trial import custom, miwaves
from app.trial.design import Design, Range, Report, factors
from app.trial.dosage import DOSAGE_POINTS
from app.trial.fields import Frozen
from app.trial.state_rules import Given, RecentMessages, RecentRewards, StateRule

DesignName = Literal["miwaves", "custom"]
PolicyName = Literal["rebandit", "blr", "fixed"]
Preset = Literal["paper", "recommended"]
OutOfRange = Literal["refuse", "clip"]

DESIGNS: dict[str, Design] = {"miwaves": miwaves, "custom": custom}

_Probability = Annotated[float, Field(ge=0, le=1)]


class Allocation(Frozen):
    """ρ(x) = lower + (upper − lower) / (1 + c·exp(−b·x))"""

    lower: _Probability
    upper: _Probability
    b: PositiveFloat
    c: PositiveFloat
    uncertainty: float = 1.0
    follows_noise: bool = False


class TermPrior(Frozen):
    mean: float
    sd: PositiveFloat
    # Not shown unless it is given, so that a term looks as it did in release 0.1.0.
    random_effect_variance: float | None = Field(default=None, exclude_if=lambda own: own is None)


class DosagePrior(TermPrior):
    random_effect_variance: float | None


class WarmUp(Frozen):
    days: int
    participants: int
    probability: _Probability


class Protocol(Frozen):
    design: DesignName
    policy: PolicyName
    days: PositiveInt
    times_of_day: list[str] = Field(min_length=1)
    state: dict[str, StateRule]
    reward: Range
    action_cost: float
    first_reward_sd: float
    delayed_cost: Literal["fixed", "learned"]
    allocation: Allocation
    baseline: dict[str, TermPrior]
    advantage: dict[str, TermPrior]
    dosage: DosagePrior
    noise_variance: PositiveFloat
    random_effects_variance: float
    covariance: Literal["full", "diagonal"]
    shrinkage: float
    fixed_probability: _Probability
    fallback_probability: _Probability
    timezone: str
    update_time: str
    hyperparameter_every_days: PositiveInt
    late_hours: float
    out_of_range: OutOfRange
    warm_up: WarmUp | None
    max_messages_per_day: int | None
    min_points_between_messages: int | None
    update_every_days: PositiveInt
    messages: dict[str, PositiveFloat] | None
    action_centering: bool
    shrinkage_follows_noise: bool
    preset: Preset

    @model_validator(mode="after")
    def _terms_have_states(self) -> Self:
        used = {name for term in (*self.baseline, *self.advantage) for name in factors(term)}
        if not used <= self.state.keys():
            raise ValueError("a term names a state that the protocol does not have")
        return self

    @property
    def learns_cost(self) -> bool:
        return self.delayed_cost == "learned"

    @property
    def last_index(self) -> int:
        return self.days * len(self.times_of_day)

    @cached_property
    def reported_states(self) -> dict[str, Given]:
        return {n: r for n, r in self.state.items() if isinstance(r, Given) and not r.source}

    @cached_property
    def attributes(self) -> dict[str, Given]:
        return {n: r for n, r in self.state.items() if isinstance(r, Given) and r.source}

    @cached_property
    def reach(self) -> int:
        """How many points back a decision looks."""
        recent = [r for r in self.state.values() if isinstance(r, RecentRewards | RecentMessages)]
        limits = len(self.times_of_day), self.min_points_between_messages or 0
        return max(DOSAGE_POINTS, *limits, *(rule.window for rule in recent))

    def curve(self, noise_variance: float | None) -> Allocation:
        """The allocation under a policy with this σ²."""
        curve = self.allocation
        if not curve.follows_noise or noise_variance is None or noise_variance <= 0:
            return curve
        b = curve.b * math.sqrt(self.noise_variance / noise_variance)
        return curve.model_copy(update={"b": b})

    def range_of(self, state_name: str) -> Range:
        return self.state[state_name].limits(self.days, self.reward)

    def read_report(self, sent: object) -> Report:
        return DESIGNS[self.design].read_report(sent, self.reported_states)
