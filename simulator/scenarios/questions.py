"""How many questions a person gets. That follows from the schedule, and from no world."""

from collections import Counter
from typing import NamedTuple

from app.trial.protocol.protocol import Protocol
from simulator.scenarios.groups import Group
from simulator.trial import FIRST_DAY

_WEEK_DAYS = 7


class Questions(NamedTuple):
    """The questions to one person in one week, over the weeks in which messages are counted."""

    mean: float
    most: int

    def __str__(self) -> str:
        return (
            str(self.most) if self.mean == self.most else f"{self.mean:.1f} (at most {self.most})"
        )


def questions_a_week(protocol: Protocol, group: Group) -> Questions | None:
    """Return a group's questions, or None if the protocol has none.

    Where a stage's people come from arms that differ, it is the arm with the most.
    """
    asking = [name for name in protocol.dispatched if protocol.keys_for(None, name).question]
    if not asking:
        return None
    first_day = group.first_day(protocol)
    week_days = min(_WEEK_DAYS, protocol.days - first_day + 1)
    weeks = (protocol.days - first_day + 1) // week_days
    by_arm = []
    for arm in {pathway.arm for pathway in protocol.pathways if group.has(pathway)}:
        schedule = protocol.schedule_in(arm)
        indices = schedule.on_days(first_day, first_day + weeks * week_days - 1)
        by_week = Counter(
            (point.day - first_day) // week_days
            for point in map(schedule.point, schedule.scheduled(indices, FIRST_DAY))
            if point.component in asking
        )
        by_arm.append(Questions(by_week.total() / weeks, max(by_week.values(), default=0)))
    return max(by_arm)
