"""When a trial's phones, staff and clock act. It is the same over HTTP and in memory."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta

import numpy as np

from app.trial.protocol.protocol import Protocol
from simulator.trial import Trial, usual_time


def phone_streams(trial: Trial) -> list[np.random.Generator]:
    """Return a random stream for each phone, so that nothing depends on the order of threads."""
    return np.random.default_rng([trial.seed, 2]).spawn(len(trial.participants))


def one_at_a_time(usual_moments: Iterable[datetime]) -> Iterator[datetime]:
    """Yield when a phone reaches its points: at their usual moments, but a minute apart at least.

    Components can share a time of day, and after a long flight a usual time can have passed.
    """
    now = datetime.min.replace(tzinfo=UTC)
    for usual_moment in usual_moments:
        now = max(usual_moment, now + timedelta(minutes=1))
        yield now


def clock_moves(previous: datetime, now: datetime) -> list[datetime]:
    """Return the steps by which the clock reaches `now`, so that days off have their nights too."""
    return [*(previous + timedelta(days=days) for days in range(1, (now - previous).days)), now]


def stages_on_request(protocol: Protocol) -> list[str]:
    """Return the names of the stages that have no day, and are drawn when staff ask."""
    return [name for name, stage in protocol.stages.items() if stage.day is None]


def first_day_of_requests(protocol: Protocol) -> int:
    """Return the day in mid-trial on which staff ask for the stages that have no day."""
    return protocol.days // 2 + 1


def is_asked_for_stages(protocol: Protocol, number: int, day: int) -> bool:
    """Whether staff ask for this participant's stages by that day. They ask for every other one."""
    return number % 2 == 0 and day >= first_day_of_requests(protocol)


def notification_times(protocol: Protocol) -> dict[str, str] | None:
    """Return the times with which people are enrolled. Only deciding ahead needs them."""
    if not protocol.ahead_days:
        return None
    return {name: f"{usual_time(protocol, name):%H:%M}" for name in protocol.times_of_day}
