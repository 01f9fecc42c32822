"""How long failed work waits before it is tried again."""

from datetime import timedelta

_LONGEST_SECONDS = 900


def wait_after(attempts: int) -> timedelta:
    """Return the wait before the next try: it doubles with each attempt, up to 15 minutes."""
    return timedelta(seconds=min(2**attempts, _LONGEST_SECONDS))
