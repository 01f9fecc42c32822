"""A phone's clock against the study's."""

from datetime import datetime, timedelta

from app.trial.errors import Conflict

_MOST_FAST, _MOST_SLOW = timedelta(hours=1), timedelta(hours=24)


def clock_doubt(at: datetime | None, now: datetime, may_be_late: bool = False) -> str | None:
    """Why the phone's clock seems wrong, if it does."""
    if at is None or (at - now <= _MOST_FAST and (may_be_late or now - at <= _MOST_SLOW)):
        return None
    hours = abs(at - now) / timedelta(hours=1)
    side, or_else = (
        ("ahead of", "") if at > now else ("behind", ", or it kept the request too long")
    )
    return (
        f"`at` is {hours:,.1f} hours {side} the study's clock, which reads "
        f"{now.isoformat(timespec='seconds')}: the phone's clock is wrong{or_else}"
    )


def check_clock(at: datetime | None, now: datetime, may_be_late: bool = False) -> None:
    if doubt := clock_doubt(at, now, may_be_late):
        raise Conflict("wrong_clock", doubt)


def check_sending_clock(at: datetime | None, sent_at: datetime | None, now: datetime) -> None:
    """An old `at` may be an offline phone's. Only the time of sending shows a slow clock."""
    if at and sent_at and at <= sent_at and now - sent_at > _MOST_SLOW:
        hours = (now - sent_at) / timedelta(hours=1)
        raise Conflict(
            "wrong_clock",
            f"`sent_at` is {hours:,.1f} hours behind the study's clock, which reads "
            f"{now.isoformat(timespec='seconds')}: the phone's clock is wrong",
        )


def is_stale(at: datetime | None, now: datetime, expires_after_minutes: float | None) -> bool:
    if at is None or expires_after_minutes is None:
        return False
    return now - at > timedelta(minutes=expires_after_minutes)
