"""A protocol as users write it: its defaults and its limits. No stored protocol passes here."""

import math
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.design import factors
from app.trial.fields import ClockTime, Input, TimeZone, Whole, parse
from app.trial.presets import recommended
from app.trial.protocol import DESIGNS, DesignName, OutOfRange, PolicyName, Preset, Protocol
from app.trial.state_input import LARGE, MAX_WINDOW, NewStateRule, Number, Positive, check_order

MAX_DAYS = 730
MAX_WEIGHTS = 128


def _plain_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or ":" in name or name == "intercept":
        raise ValueError("must be printable, with no ':' or outer space, and not 'intercept'")
    return name


_Name = Annotated[str, Field(min_length=1, max_length=48), AfterValidator(_plain_name)]
_Probability = Annotated[float, Field(ge=0, le=1)]
_Variance = Annotated[float, Field(ge=0, le=LARGE**2)]
_NonNegative = Annotated[float, Field(ge=0, le=LARGE)]


class NewRange(Input):
    min: Number
    max: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        check_order(self.min, self.max)
        return self


class NewAllocation(Input):
    """ρ(x) = lower + (upper − lower) / (1 + c·exp(−b·x))"""

    lower: _Probability = 0.2
    upper: _Probability = 0.8
    b: Positive = 21.053
    c: Positive = 5.0
    uncertainty: _NonNegative = Field(
        default=1.0, description="Multiplies the advantage's variance. 0 allocates on its mean."
    )
    follows_noise: bool = Field(default=False, description="Scale b by the fitted 1/σ.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        return self


class NewTermPrior(Input):
    mean: Number
    sd: Positive
    random_effect_variance: _Variance | None = Field(
        default=None, description="Unless given, `random_effects_variance`. 0: the same for all."
    )


class NewDosagePrior(Input):
    """For δ, the effect of recent messages on a reward."""

    mean: Number = 0.0
    sd: Positive = 0.3
    random_effect_variance: _Variance | None = Field(
        default=None, description="Unless given, `random_effects_variance`."
    )


class NewWarmUp(Input):
    days: Whole = Field(default=0, ge=0, le=MAX_DAYS, description="Each participant's first days.")
    participants: Whole = Field(
        default=0, ge=0, le=10**9, description="Until the policy has learned from so many."
    )
    probability: _Probability = 0.5

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if not self.model_fields_set & {"days", "participants"}:
            raise ValueError("give days, participants or both")
        return self


def _optional_in_schema(schema: dict[str, Any]) -> None:
    del schema["required"]  # only a custom design needs them


class NewProtocol(Input, json_schema_extra=_optional_in_schema):
    design: DesignName = "miwaves"
    policy: PolicyName = "rebandit"
    days: Whole = Field(default=30, ge=1, le=MAX_DAYS)
    times_of_day: list[_Name] = Field(min_length=1, max_length=24)
    state: dict[_Name, NewStateRule] = Field(default_factory=dict, max_length=MAX_WEIGHTS)
    reward: NewRange
    action_cost: _NonNegative = 0.1
    first_reward_sd: _NonNegative = 1.12  # the paper's estimate; one reward has no spread
    delayed_cost: Literal["fixed", "learned"] = "fixed"
    allocation: NewAllocation = NewAllocation()
    baseline: dict[str, NewTermPrior] = Field(min_length=1)
    advantage: dict[str, NewTermPrior] = Field(min_length=1)
    dosage: NewDosagePrior = NewDosagePrior()
    noise_variance: float = Field(default=0.85, ge=MIN_NOISE_VARIANCE, le=LARGE**2)
    random_effects_variance: Positive = 0.01
    covariance: Literal["full", "diagonal"] = "full"
    shrinkage: _NonNegative = 10.0
    fixed_probability: _Probability = 0.5
    fallback_probability: _Probability = 0.5
    timezone: TimeZone = "UTC"
    update_time: ClockTime = "04:00"
    hyperparameter_every_days: Whole = Field(default=7, ge=1, le=MAX_DAYS)
    late_hours: float = Field(default=6.0, ge=0, le=24)
    out_of_range: OutOfRange = "refuse"
    warm_up: NewWarmUp | None = None
    max_messages_per_day: Annotated[Whole, Field(ge=0, le=24)] | None = None
    min_points_between_messages: Annotated[Whole, Field(ge=0, le=MAX_WINDOW)] | None = None
    update_every_days: Whole = Field(default=1, ge=1, le=MAX_DAYS)
    messages: dict[_Name, Positive] | None = Field(
        default=None, min_length=1, max_length=100, description="Each kind's share, in proportion."
    )
    action_centering: bool = True
    shrinkage_follows_noise: bool = Field(default=False, description="Scale Σu's target by σ².")
    preset: Preset = Field(default="paper", description="It fills in the keys that are left out.")

    @model_validator(mode="before")
    @classmethod
    def _completed_by_design(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if (name := str(given.get("design", "miwaves"))) not in DESIGNS:
            raise ValueError(f"design: must be {' or '.join(DESIGNS)}")
        return DESIGNS[name].complete(given)

    @model_validator(mode="after")
    def _workable(self) -> Self:
        if len(set(self.times_of_day)) < len(self.times_of_day):
            raise ValueError("times_of_day: must not list a name twice")
        each = 2 if self.action_centering else 1
        weights = len(self.baseline) + each * len(self.advantage) + (self.delayed_cost == "learned")
        if weights > MAX_WEIGHTS:
            raise ValueError(
                f"baseline, advantage: they make {weights} weights, and {MAX_WEIGHTS} is the most; "
                "with action centering, an advantage term takes two"
            )
        for name, rule in self.state.items():
            if rule.time_of_day not in (None, *self.times_of_day):
                raise ValueError(f"state.{name}.is: must be one of {', '.join(self.times_of_day)}")
        _check_terms("baseline", list(self.baseline), self.state)
        _check_terms("advantage", list(self.advantage), self.state)
        _check_sizes(self.frozen())
        return self

    def frozen(self) -> Protocol:
        state = {name: rule.completed(self.days) for name, rule in self.state.items()}
        written = Protocol.model_validate(self.model_dump() | {"state": state})
        if self.preset == "paper":
            return written
        return recommended(written, self.model_dump(exclude_unset=True))


def check_protocol(given: object) -> Protocol:
    return parse(NewProtocol, given).frozen()


def default_protocol() -> Protocol:
    return check_protocol({})


def _check_terms(key: str, terms: list[str], state: Collection[str]) -> None:
    seen: dict[tuple[str, ...], str] = {}
    for term in terms:
        names, shown = factors(term), repr(term[:60])
        if len(names) > MAX_WEIGHTS or not set(names) <= set(state):
            raise ValueError(
                f"{key}: unknown term {shown}; a term is intercept, a name from `state`, "
                "or such names joined by ':'"
            )
        if (first := seen.setdefault(tuple(sorted(names)), term)) != term:
            raise ValueError(f"{key}: {shown} is the same term as {first[:60]!r}")


def _check_sizes(protocol: Protocol) -> None:
    ranges = {name: protocol.range_of(name) for name in protocol.state}
    for key, terms in (("baseline", protocol.baseline), ("advantage", protocol.advantage)):
        for term in terms:
            if math.prod(max(-ranges[n].min, ranges[n].max, 1.0) for n in factors(term)) > LARGE:
                raise ValueError(f"{key}: {term[:60]!r} can exceed {LARGE:,.0f}; rescale its state")
