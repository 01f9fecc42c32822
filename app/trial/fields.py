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

FIRST_YEAR = 2000
LAST_YEAR = 2100


class Frozen(BaseModel):
    """A record of choices that were checked when they were made."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Input(BaseModel):
    """A model that takes input literally: no unknown keys, no "1" for 1, no 1 for true, no NaN."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


_Input = TypeVar("_Input", bound=Input)
_Value = TypeVar("_Value")
_Date = TypeVar("_Date", bound=date)


def parse(
    kind: type[_Input], value: object, within: str = "", strict: bool | None = None
) -> _Input:
    """Validate a value as the model `kind`, or raise a refusal that names the bad fields.

    `within` is put before the fields' names. With `strict=False`, numbers may be text, as they are
    in a form.
    """
    try:
        return kind.model_validate(value, strict=strict)
    except ValidationError as error:
        raise invalid_fields(error.errors(), within) from None


def parse_value(kind: Any, value: _Value, name: str) -> _Value:
    """Validate one value as a type, such as those below, or raise a refusal under `name`."""
    try:
        checked: _Value = _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise invalid_fields(error.errors(), name) from None
    return checked


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    """Return the type's validator, which is slow to build and so is cached."""
    return TypeAdapter(kind)


def _check_printable(text: str) -> str:
    """Refuse text that holds a character which cannot be printed."""
    if not text.isprintable():
        raise ValueError("must hold printable characters only")
    return text


def _check_identifier(text: str) -> str:
    """Refuse an id that could not be one segment of a URL's path, or could not be printed."""
    if "/" in text:
        raise ValueError("must not contain '/'")
    if not text.strip("."):
        raise ValueError("must not be only dots")
    return _check_printable(text)


def _check_prose(text: str) -> str:
    """Refuse free text that is blank, or that holds a NUL, which PostgreSQL cannot store."""
    if not text.strip():
        raise ValueError("must not be blank")
    if "\x00" in text:
        raise ValueError("must not contain a NUL character")
    return text


def _check_time_zone(name: str) -> str:
    """Refuse a name that is no IANA time zone, and suggest the one that was probably meant."""
    if name not in zones.known_zones():
        likely = zones.likely_zone(name)
        advice = f"; did you mean {likely}?" if likely else ", such as America/Detroit"
        raise ValueError(f"must be an IANA time zone{advice}")
    return name


def _check_year(value: _Date) -> _Date:
    """Refuse a date or time outside the years from `FIRST_YEAR` to `LAST_YEAR`."""
    if not FIRST_YEAR <= value.year <= LAST_YEAR:
        raise ValueError(f"must lie in the years {FIRST_YEAR} to {LAST_YEAR}")
    return value


def _read_date(value: object) -> date:
    """Read a date, which is given as one or written as YYYY-MM-DD."""
    if type(value) is date:
        return _check_year(value)
    if not (isinstance(value, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", value)):
        raise ValueError("must be a date, as YYYY-MM-DD")
    return _check_year(date.fromisoformat(value))


_LARGEST_OFFSET = timedelta(hours=16)  # no zone comes near it, and PostgreSQL refuses it


def _read_instant(value: object) -> datetime:
    """Read a time that has an offset, and convert it to UTC."""
    return _read_with_offset(value).astimezone(UTC)


def _read_local_instant(value: object) -> datetime:
    """Read a time and keep its offset, which must be one that a real zone could have."""
    moment = _read_with_offset(value)
    offset = moment.utcoffset() or timedelta()
    if offset % timedelta(minutes=1) or abs(offset) >= _LARGEST_OFFSET:
        raise ValueError("its offset must be in whole minutes, and less than 16 hours")
    return moment


def _read_with_offset(value: object) -> datetime:
    """Read a datetime or its ISO text, and refuse it if it has no offset from UTC."""
    try:
        moment = datetime.fromisoformat(value.upper()) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if not isinstance(moment, datetime) or moment.tzinfo is None:
        raise ValueError("must be a time with an offset, such as 2027-01-04T08:00:00Z")
    return _check_year(moment)


def _read_clock_time(value: object) -> str:
    """Read a time of day in whole minutes, and return it as "HH:MM"."""
    text = value.isoformat() if isinstance(value, time) else value  # TOML has times of its own
    match = isinstance(text, str) and re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(:00)?", text)
    if not match:
        raise ValueError('must be a time of day, as "HH:MM"')
    return f"{int(match[1]):02}:{match[2]}"


def int_if_whole(value: object) -> object:
    """Turn 3.0 into 3, since some JSON libraries write every number with a decimal point."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _flag_as_number(value: object) -> object:
    """Turn true into 1.0 and false into 0.0, and leave any other value as it is."""
    return float(value) if isinstance(value, bool) else value


def _number_or_text(value: object) -> float | str:
    """Read a state's value: a category's text, or a finite number or boolean as a float."""
    if isinstance(value, str):
        return value
    with suppress(OverflowError):
        if isinstance(value, int | float) and math.isfinite(value):
            return float(value)
    raise ValueError("must be a finite number, true or false, or the text of a category")


WHOLE = BeforeValidator(int_if_whole)  # put it after the bounds, or the API's schema lacks them
Whole = Annotated[int, WHOLE]
# In a `Measure` and in a `StateValue`, true is 1 and false is 0.
Measure = Annotated[float, BeforeValidator(_flag_as_number, json_schema_input_type=float | bool)]
StateValue = Annotated[
    float | str, PlainValidator(_number_or_text, json_schema_input_type=float | bool | str)
]
Identifier = Annotated[str, Field(min_length=1, max_length=128), AfterValidator(_check_identifier)]
Label = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_check_printable)]
Prose = Annotated[str, Field(min_length=1, max_length=2_000), AfterValidator(_check_prose)]
TimeZone = Annotated[str, AfterValidator(_check_time_zone)]
Date = Annotated[date, BeforeValidator(_read_date)]
Instant = Annotated[datetime, BeforeValidator(_read_instant)]
LocalInstant = Annotated[datetime, BeforeValidator(_read_local_instant)]  # not converted to UTC
ClockTime = Annotated[str, BeforeValidator(_read_clock_time)]
OptionalReason = Annotated[Prose | None, Field(description="For the log of staff actions.")]
