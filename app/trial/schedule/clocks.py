"""Checks of a phone's clock against the study's."""

from datetime import datetime, timedelta

from app.trial.errors import Conflict

# How far a phone's time may be from the study's.
_MAX_AHEAD = timedelta(hours=1)
_MAX_BEHIND = timedelta(hours=24)


def clock_doubt(at: datetime | None, now: datetime, may_be_late: bool = False) -> str | None:
    """Return why the phone's time `at` seems wrong, or None if it does not.

    With `may_be_late`, a time in the past is never doubted.
    """
    if at is None or (at - now <= _MAX_AHEAD and (may_be_late or now - at <= _MAX_BEHIND)):
        return None
    hours = abs(at - now) / timedelta(hours=1)
    side = "ahead of" if at > now else "behind"
    or_else = "" if at > now else ", or it kept the request too long"
    return (
        f"`at` is {hours:,.1f} hours {side} the study's clock, which reads "
        f"{now.isoformat(timespec='seconds')}: the phone's clock is wrong{or_else}"
    )


def check_clock(at: datetime | None, now: datetime, may_be_late: bool = False) -> None:
    """Refuse the request if the phone's time `at` is too far from the study's."""
    if doubt := clock_doubt(at, now, may_be_late):
        raise Conflict("wrong_clock", doubt)


def check_sending_clock(at: datetime | None, sent_at: datetime | None, now: datetime) -> None:
    """Refuse the request if its `sent_at` shows that the phone's clock is slow.

    An old `at` may be an offline phone's, so only the time of sending can show that.
    """
    if at and sent_at and at <= sent_at and now - sent_at > _MAX_BEHIND:
        hours = (now - sent_at) / timedelta(hours=1)
        raise Conflict(
            "wrong_clock",
            f"`sent_at` is {hours:,.1f} hours behind the study's clock, which reads "
            f"{now.isoformat(timespec='seconds')}: the phone's clock is wrong",
        )


def is_stale(at: datetime | None, now: datetime, expires_after_minutes: float | None) -> bool:
    """Whether a request that the phone made at `at` has expired by now."""
    if at is None or expires_after_minutes is None:
        return False
    return now - at > timedelta(minutes=expires_after_minutes)
