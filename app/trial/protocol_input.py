"""A protocol as users write it: its defaults and its limits. No stored protocol passes here."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.design import factors
from app.trial.fields import ClockTime, Input, TimeZone, parse
from app.trial.protocol import DESIGNS, DesignName, PolicyName, Protocol

MAX_DAYS = 730
MAX_WEIGHTS = 128
# Far beyond any real study, and near enough that no product of them overflows.
LARGE, SMALL = 1e6, 1e-6


def _plain_name(name: str) -> str:
    if not name.isprintable() or name != name.strip() or ":" in name or name == "intercept":
        raise ValueError("must be printable, with no ':' or outer space, and not 'intercept'")
    return name


_Name = Annotated[str, Field(min_length=1, max_length=48), AfterValidator(_plain_name)]
_Probability = Annotated[float, Field(ge=0, le=1)]
_Positive = Annotated[float, Field(ge=SMALL, le=LARGE)]
_NonNegative = Annotated[float, Field(ge=0, le=LARGE)]
_Number = Annotated[float, Field(ge=-LARGE, le=LARGE)]


class NewRange(Input):
    min: _Number
    max: _Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min >= self.max:
            raise ValueError("min must be below max")
        return self


class NewAllocation(Input):
    """ρ(x) = lower + (upper − lower) / (1 + c·exp(−b·x))"""

    lower: _Probability = 0.2
    upper: _Probability = 0.8
    b: _Positive = 21.053
    c: _Positive = 5.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        return self


class NewTermPrior(Input):
    mean: _Number
    sd: _Positive


class NewDosagePrior(Input):
    """For δ, the effect of recent messages on a reward."""

    mean: _Number = 0.0
    sd: _Positive = 0.3
    random_effect_variance: _Positive | None = Field(
        default=None, description="Unless given, `random_effects_variance`."
    )


def _optional_in_schema(schema: dict[str, Any]) -> None:
    del schema["required"]  # only a custom design needs them


class NewProtocol(Input, json_schema_extra=_optional_in_schema):
    design: DesignName = "miwaves"
    policy: PolicyName = "rebandit"
    days: int = Field(default=30, ge=1, le=MAX_DAYS)
    times_of_day: list[_Name] = Field(min_length=1, max_length=24)
    state: dict[_Name, NewRange] = Field(default_factory=dict, max_length=MAX_WEIGHTS)
    reward: NewRange
    action_cost: _NonNegative = 0.1
    first_reward_sd: _NonNegative = 1.12  # the paper's estimate; one reward has no spread
    delayed_cost: Literal["fixed", "learned"] = "fixed"
    allocation: NewAllocation = NewAllocation()
    baseline: dict[str, NewTermPrior] = Field(min_length=1)
    advantage: dict[str, NewTermPrior] = Field(min_length=1)
    dosage: NewDosagePrior = NewDosagePrior()
    noise_variance: float = Field(default=0.85, ge=MIN_NOISE_VARIANCE, le=LARGE**2)
    random_effects_variance: _Positive = 0.01
    covariance: Literal["full", "diagonal"] = "full"
    shrinkage: _NonNegative = 10.0
    fixed_probability: _Probability = 0.5
    fallback_probability: _Probability = 0.5
    timezone: TimeZone = "UTC"
    update_time: ClockTime = "04:00"
    hyperparameter_every_days: int = Field(default=7, ge=1, le=MAX_DAYS)
    late_hours: float = Field(default=6.0, ge=0, le=24)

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
        weights = len(self.baseline) + 2 * len(self.advantage) + (self.delayed_cost == "learned")
        if weights > MAX_WEIGHTS:
            raise ValueError(
                f"baseline, advantage: they make {weights} weights, and {MAX_WEIGHTS} is the most; "
                "an advantage term takes two"
            )
        _check_terms("baseline", list(self.baseline), self.state)
        _check_terms("advantage", list(self.advantage), self.state)
        return self

    def frozen(self) -> Protocol:
        return Protocol.model_validate(self.model_dump())


def check_protocol(given: object) -> Protocol:
    return parse(NewProtocol, given).frozen()


def default_protocol() -> Protocol:
    return check_protocol({})


def _check_terms(key: str, terms: list[str], state: dict[str, NewRange]) -> None:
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
        if math.prod(max(-state[name].min, state[name].max, 1.0) for name in names) > LARGE:
            raise ValueError(f"{key}: {shown} can exceed {LARGE:,.0f}; rescale its state")
