"""The kinds of value that users send, with their limits."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
)

from app.trial.errors import invalid_fields
from app.trial.schedule import zones

FIRST_YEAR, LAST_YEAR = 2000, 2100


class Frozen(BaseModel):
    """A record of choices that were checked when they were made."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Input(BaseModel):
    """Input is taken literally: no unknown keys, no "1" for 1, no 1 for true, no NaN."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


_Input = TypeVar("_Input", bound=Input)
_Value = TypeVar("_Value")
_Date = TypeVar("_Date", bound=date)


def parse(
    kind: type[_Input], value: object, within: str = "", strict: bool | None = None
) -> _Input:
    """Not `strict`, numbers may be text, as they are in a form."""
    try:
        return kind.model_validate(value, strict=strict)
    except ValidationError as error:
        raise invalid_fields(error.errors(), within) from None


def parse_value(kind: Any, value: _Value, name: str) -> _Value:
    """Check one value against one of the kinds below."""
    try:
        checked: _Value = _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise invalid_fields(error.errors(), name) from None
    return checked


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must hold printable characters only")
    return text


def _identifier(text: str) -> str:
    if "/" in text:
        raise ValueError("must not contain '/'")
    if not text.strip("."):
        raise ValueError("must not be only dots")
    return _printable(text)


def _prose(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be blank")
    if "\x00" in text:
        raise ValueError("must not contain a NUL character")
    return text


def _time_zone(name: str) -> str:
    if name not in zones.known_zones():
        likely = zones.likely_zone(name)
        advice = f"; did you mean {likely}?" if likely else ", such as America/Detroit"
        raise ValueError(f"must be an IANA time zone{advice}")
    return name


def _in_range(value: _Date) -> _Date:
    if not FIRST_YEAR <= value.year <= LAST_YEAR:
        raise ValueError(f"must lie in the years {FIRST_YEAR} to {LAST_YEAR}")
    return value


def _date(value: object) -> date:
    if type(value) is date:
        return _in_range(value)
    if not (isinstance(value, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", value)):
        raise ValueError("must be a date, as YYYY-MM-DD")
    return _in_range(date.fromisoformat(value))


_LARGEST_OFFSET = timedelta(hours=16)  # no zone comes near it, and PostgreSQL refuses it


def _instant(value: object) -> datetime:
    return _with_an_offset(value).astimezone(UTC)


def _local_instant(value: object) -> datetime:
    moment = _with_an_offset(value)
    offset = moment.utcoffset() or timedelta()
    if offset % timedelta(minutes=1) or abs(offset) >= _LARGEST_OFFSET:
        raise ValueError("its offset must be in whole minutes, and less than 16 hours")
    return moment


def _with_an_offset(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(value.upper()) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if not isinstance(moment, datetime) or moment.tzinfo is None:
        raise ValueError("must be a time with an offset, such as 2027-01-04T08:00:00Z")
    return _in_range(moment)


def _clock_time(value: object) -> str:
    text = value.isoformat() if isinstance(value, time) else value  # TOML has times of its own
    found = isinstance(text, str) and re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(:00)?", text)
    if not found:
        raise ValueError('must be a time of day, as "HH:MM"')
    return f"{int(found[1]):02}:{found[2]}"


def whole(value: object) -> object:
    """Some JSON libraries write every number with a decimal point."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _flag_as_number(value: object) -> object:
    return float(value) if isinstance(value, bool) else value


def _number_or_text(value: object) -> float | str:
    if isinstance(value, str):
        return value
    with suppress(OverflowError):
        if isinstance(value, int | float) and math.isfinite(value):
            return float(value)
    raise ValueError("must be a finite number, true or false, or the text of a category")


WHOLE = BeforeValidator(whole)  # put it after the bounds, or the API's schema lacks them
Whole = Annotated[int, WHOLE]
# In both, true is 1 and false is 0.
Measure = Annotated[float, BeforeValidator(_flag_as_number, json_schema_input_type=float | bool)]
StateValue = Annotated[
    float | str, PlainValidator(_number_or_text, json_schema_input_type=float | bool | str)
]
Identifier = Annotated[str, Field(min_length=1, max_length=128), AfterValidator(_identifier)]
Label = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_printable)]
Prose = Annotated[str, Field(min_length=1, max_length=2_000), AfterValidator(_prose)]
TimeZone = Annotated[str, AfterValidator(_time_zone)]
Date = Annotated[date, BeforeValidator(_date)]
Instant = Annotated[datetime, BeforeValidator(_instant)]
LocalInstant = Annotated[datetime, BeforeValidator(_local_instant)]  # it keeps its offset
ClockTime = Annotated[str, BeforeValidator(_clock_time)]
OptionalReason = Annotated[Prose | None, Field(description="For the log of staff actions.")]
