"""A state's rule as users write it, with its defaults and limits."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from app.trial.fields import WHOLE, Input, StateValue
from app.trial.protocol.declaring import LARGE, MAX_WINDOW, SMALL, Name, Number, Positive
from app.trial.states.state_rules import Source, StateRule

_MOST_VALUES = 50
_REQUIRED = object()
# The keys that each kind of state takes, with their defaults.
_QUANTITY = {"min": _REQUIRED, "max": _REQUIRED, "default": None}
_CATEGORY = {"values": _REQUIRED, "default": None}
_RECENT = {"window": 14, "decay": 1.0, "scale": 1.0}
# Those keys by the state's `from`. With `values`, a category takes the place of a quantity.
_KEYS: dict[Source | None, dict[str, Any]] = {
    None: _QUANTITY,
    "attribute": _QUANTITY,
    "day": {"scale": None, "half_life": None},
    "weekend": {},
    "time_of_day": {"is": _REQUIRED},
    "reward": _RECENT | {"default": 0.0, "component": None},
    "action": _RECENT | {"component": None},
}


def check_order(low: float, high: float) -> None:
    """Raise ValueError unless a range's `min` is below its `max`."""
    if low >= high:
        raise ValueError("min must be below max")


class WrittenStateRule(Input):
    """Where a state's value comes from.

    Give `min` and `max`, or `values`, for what the app reports. With `from`, the service has it.
    """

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
    component: Name | None = Field(
        default=None, description="Whose messages or rewards; by default `learning_component`'s."
    )
    time_of_day: str | None = Field(default=None, alias="is")

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuse a rule whose keys are not those that its kind of state takes, or disagree."""
        written = self._written_keys()
        keys = self._allowed_keys()
        if keys is _CATEGORY:
            kind = "with `values`"
        else:
            kind = f'with from = "{self.source}"' if self.source else "without `from`"
        if extra := written.keys() - keys.keys() - {"from"}:
            raise ValueError(f"{min(extra)}: not for a state {kind}")
        if missing := [key for key in keys if keys[key] is _REQUIRED and key not in written]:
            raise ValueError(f"{' and '.join(missing)}: required for a state {kind}")
        if self.scale and self.half_life:
            raise ValueError("give scale or half_life, not both")
        if self.values:
            self._check_category(self.values)
        else:
            self._check_numbers()
        return self

    def _check_category(self, values: list[str]) -> None:
        """Refuse values that differ only by case, or a default that is not one of them."""
        if len({value.casefold() for value in values}) < len(values):
            raise ValueError("values: must differ in more than their case")
        if self.default not in (None, *values):
            raise ValueError("default: must be one of the values")

    def _check_numbers(self) -> None:
        """Refuse a range that is out of order, or a default that is no number within it."""
        if isinstance(self.default, str) or abs(self.default or 0) > LARGE:
            raise ValueError(f"default: must be a number, within ±{LARGE:,.0f}")
        if self.min is not None and self.max is not None:
            check_order(self.min, self.max)
            if self.default is not None and not self.min <= self.default <= self.max:
                raise ValueError("default must lie between min and max")

    def completed(self, days: int) -> dict[str, Any]:
        """Return the rule's keys with the defaults filled in, for a study of so many days."""
        counts_days = self.source == "day" and not self.half_life
        keys = {"scale": float(days)} if counts_days else self._allowed_keys()
        return {
            key: value for key, value in keys.items() if value is not None
        } | self._written_keys()

    def _allowed_keys(self) -> dict[str, Any]:
        """Return the keys that this kind of state takes, each with its default."""
        keys = _KEYS[self.source]
        return _CATEGORY if self.values and keys is _QUANTITY else keys

    def _written_keys(self) -> dict[str, Any]:
        """Return the keys that the user wrote, under the names that they wrote."""
        return self.model_dump(by_alias=True, exclude_none=True)


def _complete_rule(written: object, context: ValidationInfo) -> dict[str, Any]:
    """Check a state's rule as it was written, and return its keys with the defaults filled in."""
    days = context.data.get("days", 1)  # if it is missing, the protocol is refused anyway
    return WrittenStateRule.model_validate(written).completed(days)


NewStateRule = Annotated[StateRule, BeforeValidator(_complete_rule, WrittenStateRule)]
