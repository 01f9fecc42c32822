"""What one simulated trial consists of, wherever it is played."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar, local_instant
from app.trial.schedule.points import Point
from simulator.worlds.interface import Participant

FIRST_DAY = date(2027, 1, 4)  # a Monday
_FIRST_MINUTE, _LAST_MINUTE = 8 * 60, 20 * 60
_AFTER_A_LATE_START, _LONG_DAY = 4 * 60, 16 * 60 + 30  # so 04:00 gives 08:00 to 00:30


@dataclass(frozen=True)
class Trial:
    protocol: Protocol
    seed: int
    participants: Sequence[Participant]
    name: str = "simulation"  # with the seed, it decides the draws
    # `participants` live through the component that learns. These are their lives in the others.
    others: Mapping[str | None, Sequence[Participant]] = field(default_factory=dict)

    def lives_of(self, number: int) -> dict[str | None, Participant]:
        others = {name: lives[number] for name, lives in self.others.items()}
        return {self.protocol.learning_component: self.participants[number], **others}

    @property
    def study_seed(self) -> str:
        return f"{self.name} {self.seed}"

    @property
    def starts_at(self) -> datetime:
        return local_instant(FIRST_DAY, time(), self.protocol.timezone)

    def mean_total_reward(self) -> float:
        return sum(sum(p.rewards) for p in self.participants) / len(self.participants)


def clock_time_of(protocol: Protocol, share: float) -> time:
    """From 08:00 to 20:00. If days start later than midnight, they run until after the next."""
    start = protocol.schedule.day_starts_at
    first = (
        60 * start.hour + start.minute + _AFTER_A_LATE_START if start != time() else _FIRST_MINUTE
    )
    length = _LONG_DAY if start != time() else _LAST_MINUTE - _FIRST_MINUTE
    return time(*divmod((first + int(length * share + 1e-9)) % (24 * 60), 60))


def usual_time(protocol: Protocol, time_of_day: str) -> time:
    """A day's points are spread evenly. A single one comes at the first moment."""
    times = protocol.times_of_day
    return clock_time_of(protocol, times.index(time_of_day) / max(len(times) - 1, 1))


def moment_of(protocol: Protocol, point: Point, start_date: date, timezone: str) -> datetime:
    calendar = Calendar(protocol.schedule, start_date, timezone)
    return calendar.moment_of(point.day, usual_time(protocol, point.time_of_day))
