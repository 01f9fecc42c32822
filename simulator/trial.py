"""What one simulated trial consists of, wherever it is played, and when its points fall."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import local_instant
from simulator.worlds.interface import Participant

FIRST_DAY = date(2027, 1, 4)  # a Monday
# If days start at midnight, people are awake from 08:00 to 20:00.
_FIRST_MINUTE = 8 * 60
_LAST_MINUTE = 20 * 60
# If days start later, people stay up past midnight: a start at 04:00 gives 08:00 to 00:30.
_MINUTES_ASLEEP_AFTER_A_LATE_START = 4 * 60
_MINUTES_AWAKE_AFTER_A_LATE_START = 16 * 60 + 30


@dataclass(frozen=True)
class Trial:
    """A protocol, a seed and the participants who play it. Playing it changes the participants."""

    protocol: Protocol
    seed: int
    participants: Sequence[Participant]  # as simulated in the `learning_component`
    name: str = "simulation"  # with the seed, the name decides the study's random draws
    # The same people in the same order, as simulated in each of the other components.
    other_components: Mapping[str | None, Sequence[Participant]] = field(default_factory=dict)

    def participant_by_component(self, number: int) -> dict[str | None, Participant]:
        """Return the participant at this position, as they are simulated in each component."""
        by_component = {self.protocol.learning_component: self.participants[number]}
        for component, participants in self.other_components.items():
            by_component[component] = participants[number]
        return by_component

    def participants_in(self, component: str | None) -> Sequence[Participant]:
        """Return everyone as they are simulated in a component, by default the learning one."""
        return self.other_components.get(component, self.participants)

    @property
    def study_seed(self) -> str:
        """The seed from which the study draws its actions."""
        return f"{self.name} {self.seed}"

    @property
    def starts_at(self) -> datetime:
        """The midnight that begins the first day, in the protocol's time zone."""
        return local_instant(FIRST_DAY, time(), self.protocol.timezone)

    def mean_total_reward(
        self, component: str | None = None, numbers: Iterable[int] | None = None
    ) -> float:
        """Return the sum of someone's rewards in a component, averaged over the participants.

        With `numbers`, only the participants at those positions count.
        """
        people = self.participants_in(component)
        if numbers is not None:
            people = [people[number] for number in numbers]
        return sum(sum(person.rewards) for person in people) / len(people)


def clock_time_of(protocol: Protocol, share_of_day: float) -> time:
    """Return the local time that lies this far, from 0 to 1, through a simulated waking day.

    That day runs from 08:00 to 20:00, or until after midnight if the protocol's days start later.
    """
    start = protocol.schedule.day_starts_at
    if start == time():
        first_minute = _FIRST_MINUTE
        minutes_awake = _LAST_MINUTE - _FIRST_MINUTE
    else:
        first_minute = 60 * start.hour + start.minute + _MINUTES_ASLEEP_AFTER_A_LATE_START
        minutes_awake = _MINUTES_AWAKE_AFTER_A_LATE_START
    minute_of_day = (first_minute + int(minutes_awake * share_of_day + 1e-9)) % (24 * 60)
    hour, minute = divmod(minute_of_day, 60)
    return time(hour, minute)


def usual_time(protocol: Protocol, time_of_day: str) -> time:
    """Return the local time at which a named time of day is simulated.

    The times of day are spread evenly over the waking day. A single one comes at its start.
    """
    times = protocol.times_of_day
    return clock_time_of(protocol, times.index(time_of_day) / max(len(times) - 1, 1))
