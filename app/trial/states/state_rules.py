"""Where each value of a state comes from: the app's report, or the service's own records."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from functools import lru_cache
from itertools import compress
from operator import mul
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt, model_serializer

from app.trial.fields import Frozen
from app.trial.states.design import Range
from app.trial.wording import plain

Source = Literal["day", "weekend", "time_of_day", "reward", "action", "attribute"]

_SATURDAY = 5
ZERO_TO_ONE = Range(min=0, max=1)


class Facts(NamedTuple):
    """What a computed value may depend on."""

    day: int
    time_of_day: str
    point: int  # its number within its component, as the two mappings below count
    start_date: date
    actions: Mapping[int, int]
    rewards: Mapping[int, float]


class _Supplied(Frozen):
    """A value that a report gives or, with `from = "attribute"`, that an enrolment does."""

    model_config = ConfigDict(serialize_by_alias=True)

    @model_serializer(mode="wrap")
    def _as_written(self, dump: Callable[["_Supplied"], dict[str, Any]]) -> dict[str, Any]:
        """Serialise the rule without the keys that are None."""
        return {key: value for key, value in dump(self).items() if value is not None}


class Quantity(Range, _Supplied):
    """A numeric state that the app or an enrolment supplies, with its range."""

    model_config = ConfigDict(serialize_by_alias=True)

    source: Literal["attribute"] | None = Field(default=None, alias="from")
    default: float | None = None

    def limits(self, days: int, reward: Range) -> Range:
        """Return the range that the protocol gives this state."""
        return self

    def as_used(self, given: float | str | None) -> float | None:
        """Return a supplied value clipped to the range, or the default if there is no value."""
        return self.default if given is None else self.clip(float(given))

    def meaning(self) -> str:
        """Say where the value comes from, in words that can follow "It is"."""
        return _supplier_in_words(
            self.source, None if self.default is None else plain(self.default)
        )


class Category(_Supplied):
    """A state that has one of several named values.

    In a term, it stands for a 0/1 column for each value but the first.
    """

    values: Annotated[list[str], Field(min_length=2)]
    source: Literal["attribute"] | None = Field(default=None, alias="from")
    default: str | None = None

    def __str__(self) -> str:
        return f"{', '.join(self.values[:-1])} or {self.values[-1]}"

    def limits(self, days: int, reward: Range) -> Range:
        """Return the range of each of the category's 0/1 columns."""
        return ZERO_TO_ONE

    def as_used(self, given: float | str | None) -> str | None:
        """Return a supplied value if the category has it, or else the default."""
        return str(given) if given in self.values else self.default

    def spelled(self, typed: str) -> str:
        """Return the value that was typed, whatever its case. ValueError if there is none."""
        for value in self.values:
            if value.casefold() == typed.casefold():
                return value
        raise ValueError(f"is not {self}")

    def meaning(self) -> str:
        """Say where the value comes from, in words that can follow "It is"."""
        return _supplier_in_words(self.source, self.default)


def _supplier_in_words(source: str | None, default: str | None) -> str:
    """Say whether an enrolment or the app supplies a value, and what its default is."""
    origin = "given at enrolment" if source else "reported by the app"
    return origin if default is None else f"{origin}, or {default} if left out"


class _Computed(Frozen):
    """A state that the service computes. Each kind has a `value` and a `meaning`."""

    model_config = ConfigDict(serialize_by_alias=True)

    def limits(self, days: int, reward: Range) -> Range:
        """Return the state's range, in a study with so many days and this range of rewards."""
        return ZERO_TO_ONE


class DayCount(_Computed):
    """A state that grows with the participant's days in the study."""

    source: Literal["day"] = Field(alias="from")
    scale: PositiveFloat

    def value(self, facts: Facts) -> float:
        """Return the days since day 1, divided by `scale`."""
        return (facts.day - 1) / self.scale

    def limits(self, days: int, reward: Range) -> Range:
        """Return the range from the first day's value to the last day's."""
        return Range(min=0, max=(days - 1) / self.scale)

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        return f"the days since day 1, divided by {plain(self.scale)}"


class Fading(_Computed):
    """A state that fades over the participant's days, as novelty does."""

    source: Literal["day"] = Field(alias="from")
    half_life: PositiveFloat

    def value(self, facts: Facts) -> float:
        """Return 1 on day 1, halved for each `half_life` days since."""
        return math.pow(0.5, (facts.day - 1) / self.half_life)

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        return f"1 on day 1, halving every {plain(self.half_life)} days"


class Weekend(_Computed):
    """A 0/1 state that marks the weekend."""

    source: Literal["weekend"] = Field(alias="from")

    def value(self, facts: Facts) -> float:
        """Return 1 if the point's day is a Saturday or a Sunday, and otherwise 0."""
        return int((facts.start_date + timedelta(days=facts.day - 1)).weekday() >= _SATURDAY)

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        return "1 on a Saturday or Sunday"


class TimeOfDay(_Computed):
    """A 0/1 state that marks one time of day."""

    source: Literal["time_of_day"] = Field(alias="from")
    name: str = Field(alias="is")

    def value(self, facts: Facts) -> float:
        """Return 1 at the named time of day, and otherwise 0."""
        return int(facts.time_of_day == self.name)

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        return f"1 at the point called {self.name}"


class _Recent(_Computed):
    """A weighted average over the last `window` points, each weighing `decay` of the next."""

    window: PositiveInt
    decay: Annotated[float, Field(gt=0, le=1)]
    scale: PositiveFloat

    def _steps_before(self, step: int) -> range:
        """Return the window's steps, the latest first."""
        return range(step - 1, step - 1 - self.window, -1)

    def _window_in_words(self, component: str | None) -> str:
        """Describe the window, and any decay and scale, as part of the state's meaning."""
        weighted = f", each weighing {plain(self.decay)} of the next" if self.decay != 1 else ""
        scaled = f", divided by {plain(self.scale)}" if self.scale != 1 else ""
        whose = f" of {component}" if component else ""
        return f"in the last {self.window} points{whose}{weighted}{scaled}"


class RecentRewards(_Recent):
    """A state that averages the recent rewards of a component, by default the learning one."""

    source: Literal["reward"] = Field(alias="from")
    default: float
    component: str | None = Field(default=None, exclude_if=lambda name: name is None)

    def value(self, facts: Facts) -> float:
        """Return the average of the rewards known in the window, or the default if none is."""
        return self.average(facts.rewards, self._steps_before(facts.point))

    def average(self, rewards: Mapping[int, float], earlier: Sequence[int]) -> float:
        """Return the state's value after the window's points, which `earlier` has latest first."""
        by_lag = {
            lag: rewards[index] for lag, index in enumerate(earlier, start=1) if index in rewards
        }
        if not by_lag:
            return self.default
        nearest = min(by_lag)  # weights are relative to this lag, or they could all round to 0
        weights = [self.decay ** (lag - nearest) for lag in by_lag]
        return math.fsum(map(mul, weights, by_lag.values())) / math.fsum(weights) / self.scale

    def limits(self, days: int, reward: Range) -> Range:
        """Return the reward's range over `scale`, widened to hold the default."""
        low, high = reward.min / self.scale, reward.max / self.scale
        return Range(min=min(low, self.default), max=max(high, self.default))

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        window = self._window_in_words(self.component)
        return f"the average known reward {window}, or {plain(self.default)} if none is known"


class RecentMessages(_Recent):
    """A state that averages the recent actions of a component, by default the learning one."""

    source: Literal["action"] = Field(alias="from")
    component: str | None = Field(default=None, exclude_if=lambda name: name is None)

    def value(self, facts: Facts) -> float:
        """Return the weighted share of the window's points that had a message, over `scale`."""
        return self.average(facts.actions, self._steps_before(facts.point))

    def average(self, actions: Mapping[int, float], earlier: Sequence[int]) -> float:
        """Return the state's value after the window's points, which `earlier` has latest first.

        Where it has fewer, as at the start, the others count as having had no message.
        """
        weights, total = _weights(self.decay, self.window)
        return math.fsum(compress(weights, map(actions.get, earlier))) / total / self.scale

    def limits(self, days: int, reward: Range) -> Range:
        """Return the range from no messages to a message at every point."""
        return Range(min=0, max=1 / self.scale)

    def meaning(self) -> str:
        """Describe the value, in words that can follow "It is"."""
        return f"the share of messages {self._window_in_words(self.component)}"


@lru_cache
def _weights(decay: float, window: int) -> tuple[list[float], float]:
    """Return the weight of each of a window's points, the latest first, and their sum."""
    weights = [decay**lag for lag in range(window)]
    return weights, math.fsum(weights)


SuppliedState = Quantity | Category  # supplied by the app or an enrolment, and not computed
StateRule = SuppliedState | DayCount | Fading | Weekend | TimeOfDay | RecentRewards | RecentMessages
