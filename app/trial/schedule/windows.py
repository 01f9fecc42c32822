"""When the service makes a point: at a time of day, or at a minute that is drawn from several.

These are written as "09:00", as the window "18:00-20:00", or as a list: "08:30, 17:00-18:00".
"""

import re
from datetime import time
from functools import lru_cache

DAY_MINUTES = 24 * 60

_CLOCK = r"([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9])(?::00)?"
_PART = re.compile(rf"(?!24){_CLOCK}(?:\s*[-–]\s*{_CLOCK})?")
_MOST_PARTS = 24


@lru_cache(maxsize=4_096)
def windows_in(written: str) -> tuple[range, ...]:
    """Return each part's minutes since midnight. ValueError if it is not written as above.

    A window leaves out its end. One that passes midnight counts on beyond `DAY_MINUTES`.
    """
    parts = [_PART.fullmatch(part.strip()) for part in written.split(",")]
    if not all(parts) or len(parts) > _MOST_PARTS:
        raise ValueError(
            'must be a time such as "09:00", a window such as "18:00-20:00", or up to '
            f"{_MOST_PARTS} of those with commas between them"
        )
    windows = []
    for part in filter(None, parts):
        start = 60 * int(part[1]) + int(part[2])
        end = 60 * int(part[3]) + int(part[4]) if part[3] else start + 1
        if end == start:
            raise ValueError("a window must end after it starts; for one time, write it once")
        windows.append(range(start, end if end > start else end + DAY_MINUTES))
    minutes = [minute % DAY_MINUTES for window in windows for minute in window]
    if len(set(minutes)) < len(minutes):
        raise ValueError("must not hold a minute twice")
    return tuple(windows)


def tidied(written: object) -> str:
    """Return times and windows in their usual spelling, or raise ValueError if they are none."""
    text = written.isoformat() if isinstance(written, time) else written  # TOML has its own times
    windows = windows_in(text if isinstance(text, str) and len(text) < 1_000 else "")
    return ", ".join(
        f"{clock_time(window.start):%H:%M}"
        + (f"-{clock_time(window.stop):%H:%M}" if len(window) > 1 else "")
        for window in windows
    )


def clock_time(minute: int) -> time:
    """Return what a clock shows so many minutes after a midnight."""
    return time(*divmod(minute % DAY_MINUTES, 60))


def windows_in_day(written: str, day_starts_at: time) -> list[range]:
    """Return each part's minutes since the study day began."""
    day_start = 60 * day_starts_at.hour + day_starts_at.minute
    starts = [((window.start - day_start) % DAY_MINUTES, window) for window in windows_in(written)]
    return [range(start, start + len(window)) for start, window in starts]


def drawn_time(written: str, uniform: float) -> time:
    """Pick one of the minutes, all alike, by a number from 0 up to but not including 1."""
    windows = windows_in(written)
    place = int(uniform * sum(map(len, windows)))
    for window in windows[:-1]:
        if place < len(window):
            return clock_time(window[place])
        place -= len(window)
    return clock_time(windows[-1][place])
