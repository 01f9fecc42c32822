"""The groups of people that are reported on: each arm, and each arm of a stage."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from simulator.planned_analyses import Mask
from simulator.timetable import first_day_of_requests

WEEK_DAYS = 7


class Group(NamedTuple):
    """The people in one arm. In a study without arms, None stands for everyone."""

    stage: str | None
    arm: str | None

    @property
    def label(self) -> str:
        """The group's name for a reader."""
        return f"{self.arm} (stage {self.stage})" if self.stage else self.arm or "everyone"

    def has(self, pathway: Pathway) -> bool:
        """Whether someone on this pathway belongs to the group."""
        return (self.stage, self.arm) in pathway.stages if self.stage else pathway.arm == self.arm

    def members(self, pathways: Sequence[Pathway]) -> Mask:
        """Return which of the participants with these pathways belong to the group."""
        return np.array(list(map(self.has, pathways)))

    def first_day(self, protocol: Protocol) -> int:
        """Return the study day from which the group is counted: for a stage, that of its draw."""
        if not self.stage:
            return 1
        return protocol.stages[self.stage].day or first_day_of_requests(protocol)

    def days_in_a_week(self, protocol: Protocol) -> int:
        """Return seven, or the days for which the group is counted if those are fewer."""
        return min(WEEK_DAYS, protocol.days - self.first_day(protocol) + 1)


def groups_of(protocol: Protocol) -> list[Group]:
    """Return the open arms, and then each stage's."""
    groups = [
        Group(stage, arm)
        for stage in (None, *protocol.stages)
        for arm in protocol.open_shares(stage)
    ]
    return groups if protocol.arms else [Group(None, None), *groups]


def pairs_of(protocol: Protocol) -> list[tuple[Group, Group]]:
    """Return each two groups between which one draw decides."""
    pairs = combinations(groups_of(protocol), 2)
    return [(first, second) for first, second in pairs if first.stage == second.stage]
