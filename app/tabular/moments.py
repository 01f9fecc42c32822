"""Reading a date with its time of day, such as a wearable writes beside each value."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from functools import lru_cache

from app.tabular.dates import DateOrder, date_readings, unix_time
from app.tabular.grids import Cell
from app.tabular.table import ORDER_NAMES
from app.trial.fields import FIRST_YEAR, LAST_YEAR

_EPOCH = datetime.combine(date(1970, 1, 1), time())  # by a clock that has no zone
_MAX_LENGTH = 80
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}")
_CLOCK = (
    r"(?P<hours>[0-9]{1,2}):(?P<minutes>[0-5][0-9])(?::(?P<seconds>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"\s?(?:(?P<half>[ap])\.?m\.?)?\s?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+−])(?P<offset_hours>[0-9]{1,2}?)(?::?(?P<offset_minutes>[0-5][0-9]))?)?"
)
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
_DATE_AND_CLOCK = re.compile(rf"(?P<date>.{{5,}}?)(?:t|:|,?\s+(?:at\s+)?){_CLOCK}", re.IGNORECASE)
_LARGEST_OFFSET = timedelta(hours=14)
_ADVICE = "write it as 2027-01-31 08:00"

# The seconds since 1970, and whether they are in UTC. If not, they are by an unnamed local clock.
Moment = tuple[float, bool]

cached_date_readings = lru_cache(4_096)(date_readings)


def read_moment(cell: Cell, orders: Sequence[DateOrder]) -> Moment:
    """Read a date and time whose day and month are in one of these orders, or raise ValueError."""
    moment = _to_the_second(cell) if isinstance(cell, datetime) else _parse(str(cell), orders)
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f"is not in the years {FIRST_YEAR} to {LAST_YEAR}")
    offset = moment.utcoffset()
    if offset is None:
        return (moment - _EPOCH).total_seconds(), False
    if abs(offset) > _LARGEST_OFFSET:
        raise ValueError("has an offset that no time zone has")
    return moment.timestamp(), True


def doubtful_date_in(cell: Cell) -> str | None:
    """Return the text of the cell's date, unless it has none or the order of its parts is ISO's."""
    if not isinstance(cell, str) or _ISO.match(cell) or len(cell) > _MAX_LENGTH:
        return None
    match = _DATE_AND_CLOCK.fullmatch(cell)
    return match["date"] if match else None


def with_date(cell: Cell, day: Cell) -> Cell:
    """Return a time of day joined to its date from another column. Any other cell stays."""
    if not (isinstance(cell, str) and _CLOCK_ALONE.fullmatch(cell)):
        return cell
    return f"{day.date() if isinstance(day, datetime) else str(day).removesuffix('.0')} {cell}"


def _to_the_second(moment: datetime) -> datetime:
    """Round a spreadsheet's time, which as a fraction of a day may fall just short of 09:00."""
    nudged = moment + timedelta(milliseconds=5)
    return nudged.replace(microsecond=0) if nudged.microsecond < 10_000 else moment


def _parse(text: str, orders: Sequence[DateOrder]) -> datetime:
    """Return the time that a text spells, with its offset if it has one."""
    if _ISO.match(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    if moment := unix_time(text):
        return moment
    match = _DATE_AND_CLOCK.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    if not match:
        raise ValueError(f"is not a date with a time of day; {_ADVICE}")
    hours = int(match["hours"])
    if hours > (12 if match["half"] else 23):
        raise ValueError(f"has no such hour; {_ADVICE}")
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    minute = datetime.combine(_date(match["date"], orders), time(hours, int(match["minutes"])))
    moment = minute + timedelta(seconds=float((match["seconds"] or "0").replace(",", ".")))
    if not (match["utc"] or match["sign"]):
        return moment
    minutes = 60 * int(match["offset_hours"] or 0) + int(match["offset_minutes"] or 0)
    if timedelta(minutes=minutes) > _LARGEST_OFFSET:
        raise ValueError("has an offset that no time zone has")
    offset = timedelta(minutes=minutes if match["sign"] == "+" else -minutes)
    return moment.replace(tzinfo=timezone(offset))


def _date(text: str, orders: Sequence[DateOrder]) -> date:
    """Return the one date that the text means in these orders, or raise ValueError."""
    readings = cached_date_readings(text)
    meanings = {readings[order] for order in orders if order in readings}
    if len(meanings) == 1:
        return meanings.pop()
    if not meanings:
        raise ValueError(f"is no date with the {ORDER_NAMES[orders[0]]}, as the column has it")
    names = " or ".join(f"{ORDER_NAMES[order]} ({order})" for order in orders)
    raise ValueError(
        f"could be {' or '.join(map(str, sorted(meanings)))}, and the column does not settle it; "
        f"state the date order, {names}"
    )
