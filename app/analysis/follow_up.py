"""Each arm's loss to follow-up: how many of its people have no outcome."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from app.analysis.people import People

_SIGNIFICANCE = 0.05


class FollowUp(NamedTuple):
    """One arm's people, and those of them who have no outcome."""

    arm: str
    participants: int
    lost: int
    share_lost: float
    not_in_people_file: int | None  # of the lost; None if the outcome is not from a people file


def follow_up_by_arm(people: People) -> list[FollowUp]:
    """Count each arm's people, and those who are lost."""
    rows = []
    for name in sorted(set(people.arms), key=lambda name: (name != people.versus, name)):
        members = people.arms == name
        size = int(members.sum())
        lost = int(np.isnan(people.means[members]).sum())
        unlisted = None if people.is_listed is None else int((~people.is_listed[members]).sum())
        rows.append(FollowUp(name, size, lost, lost / size, unlisted))
    return rows


def unequal_loss_warnings(arms: list[FollowUp]) -> list[str]:
    """Warn if Pearson's test finds that the arms lose different shares of their people."""
    overall = sum(arm.lost for arm in arms) / sum(arm.participants for arm in arms)
    if not 0 < overall < 1:
        return []
    spread = sum(arm.participants * (arm.share_lost - overall) ** 2 for arm in arms)
    if chdtrc(len(arms) - 1, spread / (overall * (1 - overall))) >= _SIGNIFICANCE:
        return []
    return [
        "The arms lose different shares of their people, by more than chance explains. "
        "--tipping-point shows whether that could change the conclusion."
    ]
