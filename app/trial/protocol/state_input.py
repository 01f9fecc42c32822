"""A state's rule as users write it, with its defaults and limits."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from app.trial.fields import WHOLE, Input, StateValue
from app.trial.protocol.declaring import LARGE, MAX_WINDOW, SMALL, Name, Number, Positive
from app.trial.states.state_rules import Source, StateRule

_MOST_VALUES = 50
_REQUIRED = object()
_GIVEN = {"min": _REQUIRED, "max": _REQUIRED, "default": None}
_CATEGORY = {"values": _REQUIRED, "default": None}
_RECENT = {"window": 14, "decay": 1.0, "scale": 1.0}
# By source, the keys that it takes, with their defaults.
_KEYS: dict[Source | None, dict[str, Any]] = {
    None: _GIVEN,
    "attribute": _GIVEN,
    "day": {"scale": None, "half_life": None},
    "weekend": {},
    "time_of_day": {"is": _REQUIRED},
    "reward": _RECENT | {"default": 0.0},
    "action": _RECENT | {"component": None},
}


def check_order(low: float, high: float) -> None:
    if low >= high:
        raise ValueError("min must be below max")


class WrittenStateRule(Input):
    """`min` and `max`, or `values`, for what the app reports. With `from`, the service has it."""

    source: Source | None = Field(default=None, alias="from")
    min: Number | None = None
    max: Number | None = None
    values: Annotated[list[Name], Field(min_length=2, max_length=_MOST_VALUES)] | None = Field(
        default=None, description="Of a category. The others are compared with the first."
    )
    default: StateValue | None = Field(default=None, description="Used where no value is known.")
    scale: Positive | None = None
    half_life: Positive | None = None
    window: Annotated[int, Field(ge=1, le=MAX_WINDOW), WHOLE] | None = None
    decay: Annotated[float, Field(ge=SMALL, le=1)] | None = None
    component: Name | None = Field(default=None, description="Whose messages are counted.")
    time_of_day: str | None = Field(default=None, alias="is")

    @model_validator(mode="after")
    def _fits_its_source(self) -> Self:
        given, keys = self._given(), self._keys()
        kind = f'with from = "{self.source}"' if self.source else "without `from`"
        kind = "with `values`" if keys is _CATEGORY else kind
        if extra := given.keys() - keys.keys() - {"from"}:
            raise ValueError(f"{min(extra)}: not for a state {kind}")
        if missing := [key for key in keys if keys[key] is _REQUIRED and key not in given]:
            raise ValueError(f"{' and '.join(missing)}: required for a state {kind}")
        if self.scale and self.half_life:
            raise ValueError("give scale or half_life, not both")
        if self.values:
            self._check_category(self.values)
        else:
            self._check_numbers()
        return self

    def _check_category(self, values: list[str]) -> None:
        if len({value.casefold() for value in values}) < len(values):
            raise ValueError("values: must differ in more than their case")
        if self.default not in (None, *values):
            raise ValueError("default: must be one of the values")

    def _check_numbers(self) -> None:
        if isinstance(self.default, str) or abs(self.default or 0) > LARGE:
            raise ValueError(f"default: must be a number, within ±{LARGE:,.0f}")
        if self.min is not None and self.max is not None:
            check_order(self.min, self.max)
            if self.default is not None and not self.min <= self.default <= self.max:
                raise ValueError("default must lie between min and max")

    def completed(self, days: int) -> dict[str, Any]:
        """Its keys, with the defaults filled in."""
        counts_days = self.source == "day" and not self.half_life
        keys = {"scale": float(days)} if counts_days else self._keys()
        return {key: value for key, value in keys.items() if value is not None} | self._given()

    def _keys(self) -> dict[str, Any]:
        keys = _KEYS[self.source]
        return _CATEGORY if self.values and keys is _GIVEN else keys

    def _given(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True, exclude_none=True)


def _completed(given: object, context: ValidationInfo) -> dict[str, Any]:
    days = context.data.get("days", 1)  # if it is missing, the protocol is refused anyway
    return WrittenStateRule.model_validate(given).completed(days)


NewStateRule = Annotated[StateRule, BeforeValidator(_completed, WrittenStateRule)]
