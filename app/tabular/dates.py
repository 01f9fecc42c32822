"""Reading dates and times of day in their common spellings.

A text such as 03/04/27 has a different reading for each order of day, month and year.
"""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in range(3, len(name) + 1)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TRAILING_TIME = re.compile(
    r"(?:t|,?\s+|(?<=[a-z]{3}[0-9]{2}):|(?<=[a-z]{3}[0-9]{4}):)(?P<clock>[0-9]{1,2}(?::[0-9]{2}){1,2})(?:[.,][0-9]+)?\s?(?:[ap]m)?"
    r"\s?(?P<offset>z|utc|gmt|[-+][0-9]{2}(?::?[0-9]{2})?)?$"
)
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_GAP = r"(?:\s+of\s+|[-/.,\s年月년월]+)"
_THREE_PARTS = re.compile(rf"{_PART}{_GAP}{_PART}{_GAP}{_PART}[.日일]?")
_JOINED = re.compile(r"([0-9]{1,2})([a-z]{3})([0-9]{2}|[0-9]{4})")  # 04JAN2027, from SAS or Stata
_CLOCK = re.compile(r"([0-9]{1,2})(?::([0-5][0-9])(?::00)?)?\s?(?:([ap])\.?m\.?)?")
_UNIX_TIME = re.compile(r"[1-3][0-9]{9}(?P<milliseconds>[0-9]{3})?(?:\.[0-9]+)?")
_SPREADSHEET_EPOCH = date(1899, 12, 30)
_MAX_DATE_LENGTH = 64


def date_readings(text: str) -> dict[DateOrder, date]:
    """Return the date that the text means under each order of its parts that allows it.

    If it is no date, a ValueError says why.
    """
    text = _without_time(_WEEKDAY.sub("", text.lower())) if len(text) <= _MAX_DATE_LENGTH else ""
    if re.fullmatch(r"[0-9]{5}(?:\.0+)?", text):  # a spreadsheet's date that lost its format
        return dict.fromkeys(ORDERS, _SPREADSHEET_EPOCH + timedelta(days=int(text[:5])))
    if unix_time(text):
        raise ValueError("is a Unix time, whose local date may differ; give the date alone")
    match = (
        re.fullmatch("([0-9]{4})([0-9]{2})([0-9]{2})", text)
        or _THREE_PARTS.fullmatch(text)
        or _JOINED.fullmatch(text)
    )
    parts = match.groups() if match else ()
    by_order = {order: _date_in_order(parts, order) for order in ORDERS if parts}
    possible = {order: day for order, day in by_order.items() if day}
    if not possible:
        raise ValueError("is not a date; write it as 2027-01-31")
    has_month_name = not all(part.isdigit() for part in parts)
    if len(parts[0]) == 4 or has_month_name:  # then the order is not in doubt
        return dict.fromkeys(ORDERS, next(iter(possible.values())))
    return possible


def unix_time(text: str) -> datetime | None:
    """Read seconds or milliseconds since 1970. Return None unless that is from 2001 to 2096."""
    if not (match := _UNIX_TIME.fullmatch(text)):
        return None
    return datetime.fromtimestamp(float(text) / (1_000 if match["milliseconds"] else 1), UTC)


def clock_time(cell: object) -> str:
    """Return a time of day as HH:MM, from 8:00, 20:00:00, 8 pm or a spreadsheet's day fraction."""
    if isinstance(cell, float) and 0 < cell < 1:
        return "{:02}:{:02}".format(*divmod(round(cell * 1440) % 1440, 60))
    match = _CLOCK.fullmatch(str(cell).lower().strip())
    hours, minutes, am_or_pm = match.groups("") if match else ("", "", "")
    if not (minutes or am_or_pm) or int(hours) > (12 if am_or_pm else 23):
        raise ValueError("is not a time of day; write it as 08:00")
    hour = int(hours)
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm == "p" else 0)
    return f"{hour:02}:{minutes or '00'}"


def _without_time(text: str) -> str:
    """Cut a time of day off the end of a date. Refuse a time in UTC, unless it is midnight."""
    match = _TRAILING_TIME.search(text)
    if match and match["offset"] in ("z", "utc", "gmt") and match["clock"].strip("0:"):
        raise ValueError("is a moment in UTC, whose local date may differ; give the date alone")
    return text[: match.start()] if match else text


def _date_in_order(parts: tuple[str, ...], order: DateOrder) -> date | None:
    """Return the date that the three parts make in this order, or None if they make none."""
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 2000 if len(year) == 2 else 0
        return date(century + int(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
    except ValueError:
        return None
