"""How long failed work waits."""

from datetime import timedelta

_LONGEST_SECONDS = 900


def wait_after(attempts: int) -> timedelta:
    return timedelta(seconds=min(2**attempts, _LONGEST_SECONDS))
