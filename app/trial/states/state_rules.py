"""Where each value of a state comes from: the app's report, or the service's own records."""

import math
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from types import MappingProxyType
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt, model_serializer

from app.trial.fields import Frozen
from app.trial.states.design import Range

Source = Literal["day", "weekend", "time_of_day", "reward", "action", "attribute"]

_SATURDAY = 5
ZERO_TO_ONE = Range(min=0, max=1)


class Facts(NamedTuple):
    """What a computed value may depend on."""

    day: int
    time_of_day: str
    point: int
    start_date: date
    actions: Mapping[int, int]  # by point
    rewards: Mapping[int, float]
    # Both of those are the learning component's. These are the actions of others, by component.
    others: Mapping[str, Mapping[int, int]] = MappingProxyType({})


class _Supplied(Frozen):
    """A value that a report gives or, with `from = "attribute"`, that an enrolment does."""

    model_config = ConfigDict(serialize_by_alias=True)

    @model_serializer(mode="wrap")
    def _as_written(self, dump: Callable[["_Supplied"], dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None}


class Quantity(Range, _Supplied):
    model_config = ConfigDict(serialize_by_alias=True)

    source: Literal["attribute"] | None = Field(default=None, alias="from")
    default: float | None = None

    def limits(self, days: int, reward: Range) -> Range:
        return self

    def as_used(self, given: float | str | None) -> float | None:
        return self.default if given is None else self.clip(float(given))

    def meaning(self) -> str:
        return _supplier(self.source, None if self.default is None else f"{self.default:g}")


class Category(_Supplied):
    """In a term, it stands for a 0/1 column for each value but the first."""

    values: Annotated[list[str], Field(min_length=2)]
    source: Literal["attribute"] | None = Field(default=None, alias="from")
    default: str | None = None

    def __str__(self) -> str:
        return f"{', '.join(self.values[:-1])} or {self.values[-1]}"

    def limits(self, days: int, reward: Range) -> Range:
        return ZERO_TO_ONE

    def as_used(self, given: float | str | None) -> str | None:
        return str(given) if given in self.values else self.default

    def spelled(self, typed: str) -> str:
        """The value that a file means, whatever its case. ValueError if there is none."""
        for value in self.values:
            if value.casefold() == typed.casefold():
                return value
        raise ValueError(f"is not {self}")

    def meaning(self) -> str:
        return _supplier(self.source, self.default)


def _supplier(source: str | None, default: str | None) -> str:
    given = "given at enrolment" if source else "reported by the app"
    return given if default is None else f"{given}, or {default} if left out"


class _Computed(Frozen):
    model_config = ConfigDict(serialize_by_alias=True)

    def limits(self, days: int, reward: Range) -> Range:
        return ZERO_TO_ONE


class DayCount(_Computed):
    source: Literal["day"] = Field(alias="from")
    scale: PositiveFloat

    def value(self, facts: Facts) -> float:
        return (facts.day - 1) / self.scale

    def limits(self, days: int, reward: Range) -> Range:
        return Range(min=0, max=(days - 1) / self.scale)

    def meaning(self) -> str:
        return f"the days since day 1, divided by {self.scale:g}"


class Fading(_Computed):
    source: Literal["day"] = Field(alias="from")
    half_life: PositiveFloat

    def value(self, facts: Facts) -> float:
        return math.pow(0.5, (facts.day - 1) / self.half_life)

    def meaning(self) -> str:
        return f"1 on day 1, halving every {self.half_life:g} days"


class Weekend(_Computed):
    source: Literal["weekend"] = Field(alias="from")

    def value(self, facts: Facts) -> float:
        return int((facts.start_date + timedelta(days=facts.day - 1)).weekday() >= _SATURDAY)

    def meaning(self) -> str:
        return "1 on a Saturday or Sunday"


class TimeOfDay(_Computed):
    source: Literal["time_of_day"] = Field(alias="from")
    name: str = Field(alias="is")

    def value(self, facts: Facts) -> float:
        return int(facts.time_of_day == self.name)

    def meaning(self) -> str:
        return f"1 at the point called {self.name}"


class _Recent(_Computed):
    window: PositiveInt
    decay: Annotated[float, Field(gt=0, le=1)]
    scale: PositiveFloat

    def _average(self, by_lag: Mapping[int, float]) -> float:
        nearest = min(by_lag)  # weights relative to it, or they could all round to 0
        weights = {lag: self.decay ** (lag - nearest) for lag in by_lag}
        total = math.fsum(weights[lag] * value for lag, value in by_lag.items())
        return total / math.fsum(weights.values()) / self.scale

    def _averaged(self) -> str:
        weighted = f", each weighing {self.decay:g} of the next" if self.decay != 1 else ""
        scaled = f", divided by {self.scale:g}" if self.scale != 1 else ""
        return f"in the last {self.window} points{weighted}{scaled}"


class RecentRewards(_Recent):
    source: Literal["reward"] = Field(alias="from")
    default: float

    def value(self, facts: Facts) -> float:
        lags, rewards = range(1, self.window + 1), facts.rewards
        known = {lag: rewards[at] for lag in lags if (at := facts.point - lag) in rewards}
        return self._average(known) if known else self.default

    def limits(self, days: int, reward: Range) -> Range:
        low, high = reward.min / self.scale, reward.max / self.scale
        return Range(min=min(low, self.default), max=max(high, self.default))

    def meaning(self) -> str:
        return f"the average known reward {self._averaged()}, or {self.default:g} if none is known"


class RecentMessages(_Recent):
    source: Literal["action"] = Field(alias="from")
    component: str | None = Field(default=None, exclude_if=lambda name: name is None)

    def value(self, facts: Facts) -> float:
        lags = range(1, self.window + 1)
        actions = facts.others.get(self.component, {}) if self.component else facts.actions
        return self._average({lag: actions.get(facts.point - lag, 0) for lag in lags})

    def limits(self, days: int, reward: Range) -> Range:
        return Range(min=0, max=1 / self.scale)

    def meaning(self) -> str:
        return f"the share of messages {self._averaged()}" + f", of {self.component}" * bool(
            self.component
        )


Given = Quantity | Category
StateRule = Given | DayCount | Fading | Weekend | TimeOfDay | RecentRewards | RecentMessages
