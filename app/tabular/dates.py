"""Dates in their common spellings. One text may have a reading for each order of its parts."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NAMED = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), start=1)
    for length in range(3, len(name) + 1)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(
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
_LONGEST = 64


def readings(text: str) -> dict[DateOrder, date]:
    """What the text means under each order that allows it. ValueError says why it is no date."""
    text = _without_time(_WEEKDAY.sub("", text.lower())) if len(text) <= _LONGEST else ""
    if re.fullmatch(r"[0-9]{5}(?:\.0+)?", text):  # a spreadsheet's date that lost its format
        return dict.fromkeys(ORDERS, _SPREADSHEET_EPOCH + timedelta(days=int(text[:5])))
    if unix_time(text):
        raise ValueError("is a Unix time, whose local date may differ; give the date alone")
    found = re.fullmatch("([0-9]{4})([0-9]{2})([0-9]{2})", text) or _THREE_PARTS.fullmatch(text)
    found = found or _JOINED.fullmatch(text)
    parts = found.groups() if found else ()
    possible = {order: day for order in ORDERS if parts and (day := _date(parts, order))}
    if not possible:
        raise ValueError("is not a date; write it as 2027-01-31")
    named = not all(part.isdigit() for part in parts)
    if len(parts[0]) == 4 or named:
        return dict.fromkeys(ORDERS, next(iter(possible.values())))
    return possible


def unix_time(text: str) -> datetime | None:
    """Seconds or milliseconds since 1970, if the text is such a time from 2001 to 2096."""
    if not (found := _UNIX_TIME.fullmatch(text)):
        return None
    return datetime.fromtimestamp(float(text) / (1_000 if found["milliseconds"] else 1), UTC)


def clock_time(cell: object) -> str:
    """As HH:MM, from 8:00, 20:00:00, 8 pm or a spreadsheet's fraction of a day."""
    if isinstance(cell, float) and 0 < cell < 1:
        return "{:02}:{:02}".format(*divmod(round(cell * 1440) % 1440, 60))
    found = _CLOCK.fullmatch(str(cell).lower().strip())
    if not (found and (found[2] or found[3])) or int(found[1]) > (12 if found[3] else 23):
        raise ValueError("is not a time of day; write it as 08:00")
    hour = int(found[1]) % 12 + 12 * (found[3] == "p") if found[3] else int(found[1])
    return f"{hour:02}:{found[2] or '00'}"


def _without_time(text: str) -> str:
    found = _TIME.search(text)
    if found and found["offset"] in ("z", "utc", "gmt") and found["clock"].strip("0:"):
        raise ValueError("is a moment in UTC, whose local date may differ; give the date alone")
    return text[: found.start()] if found else text


def _date(parts: tuple[str, ...], order: DateOrder) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 2000 if len(year) == 2 else 0
        return date(century + int(year), _MONTH_NAMED.get(month) or int(month), int(day))
    except ValueError:
        return None
