"""What one simulated trial consists of, wherever it is played."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta

from app.trial.protocol.keys import Protocol
from app.trial.schedule.calendar import local_instant
from app.trial.schedule.points import Point
from simulator.worlds.interface import Participant

FIRST_DAY = date(2027, 1, 4)  # a Monday
_FIRST_MINUTE, _LAST_MINUTE = 8 * 60, 20 * 60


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


def moment_of(protocol: Protocol, point: Point, start_date: date, timezone: str) -> datetime:
    """A day's points are spread evenly from 08:00 to 20:00. A single one is at 08:00."""
    gaps, position = len(protocol.times_of_day) - 1, protocol.times_of_day.index(point.time_of_day)
    minute = _FIRST_MINUTE + (_LAST_MINUTE - _FIRST_MINUTE) * position // max(gaps, 1)
    day = start_date + timedelta(days=point.day - 1)
    return local_instant(day, time(*divmod(minute, 60)), timezone)
