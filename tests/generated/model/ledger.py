"""All that the model remembers of a trial: its settings over time, and each decided point."""

from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from tests.generated.model.world import World


class Finding(NamedTuple):
    rule: int  # of the eight; 0 is a failure of the service itself
    kind: str
    detail: str
    step: int = None


@dataclass
class Point:
    who: str
    index: int
    component: str
    day: int
    time_of_day: str
    version: int
    moment: datetime  # None for a lost point, whose time nobody knows
    decided_at: datetime
    decided_in_step: int
    available: bool = False
    action: int = 0
    probability: float = 0.0
    ahead: bool = False
    has_time: bool = True  # false while its moment is only the start of its day
    pending: bool = False  # decided ahead, and still open to changes
    settled_at: datetime = None
    may_be_passed: bool = False  # the phone has named another point at this very moment
    asked: bool = False
    reported: bool = False
    told_at: datetime = None  # when a first request was told to show it
    held: bool = False  # the phone's last fetch told it to show this
    stages: tuple = ()  # those that were settled when it was decided
    row: dict = None  # in the last export

    def __str__(self):
        name = " ".join(filter(None, [self.component, self.time_of_day]))
        return f"{self.who} point {self.index} (day {self.day}, {name})"

    @property
    def is_event(self):
        return self.time_of_day == "event"

    @property
    def is_message(self):
        return self.available and self.action == 1

    @property
    def is_randomised(self):
        return self.available and 0 < self.probability < 1

    def settle(self, now):
        if self.pending:
            self.pending, self.settled_at = False, min(now, max(self.moment, self.decided_at))


class Loss(NamedTuple):
    backed_up_at: datetime
    restored_at: datetime
    days_ahead: int
    world: World  # in the backup


class Posted(NamedTuple):
    """What the webhook remembers, by participant, index and type. No restore undoes it."""

    ids: dict
    accepted: set


@dataclass
class Ledger:
    world: World
    now: datetime = None
    step: int = 0
    earlier_worlds: list = field(default_factory=list)  # each with the time at which it ended
    points: dict = field(default_factory=dict)  # by participant and index
    answers: dict = field(default_factory=dict)  # by participant and request, as JSON
    reports: list = field(default_factory=list)  # participant, component and index
    missed: set = field(default_factory=set)
    rows: list = field(default_factory=list)  # the last export
    # Settled points that this step may change: True or False is what `available` must become.
    exceptions: dict = field(default_factory=dict)
    loss: Loss = None
    forgotten: list = field(default_factory=list)  # points that phones know and the backup lacks
    # Where the service keeps the time
    followed_to: datetime = None
    texts: dict = field(default_factory=dict)  # by participant, index and type
    posted: Posted = field(default_factory=lambda: Posted({}, set()))
    replies: dict = field(default_factory=dict)  # their answers, by participant and id
    rewards: dict = field(default_factory=dict)  # by point, the values that it may have
    rewarded: set = field(default_factory=set)  # points whose reward a request has set
    deliveries: dict = field(default_factory=dict)  # by point, the statuses that were reported

    def points_of(self, who, component=...):
        own = [point for point in self.points.values() if point.who == who]
        return [point for point in own if component in (..., point.component)]

    def change(self, step, answer):
        self.earlier_worlds.append((self.now, deepcopy(self.world)))
        self.world.apply(step, answer)

    def worlds_at(self, instant):
        """More than one, if a change was made at that very instant."""
        worlds = [world for ended, world in self.earlier_worlds if ended == instant]
        later = [world for ended, world in self.earlier_worlds if ended > instant]
        return [*worlds, later[0] if later else self.world]

    def pass_points_before(self, point, at):
        """By the phone's clock, their moment has come."""
        moment = max(at or self.now, self.now)
        for other in self.points_of(point.who):
            if other.pending and other is not point and other.moment < moment:
                other.settle(self.now)
            elif other.pending and other.moment == moment:
                other.may_be_passed = True

    def move_to(self, now, step):
        self.now, self.step, self.exceptions = now, step, {}
        for point in self.points.values():
            if point.pending and point.moment < now:
                point.settle(now)
