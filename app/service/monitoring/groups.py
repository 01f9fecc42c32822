"""A study's participants in groups, by their arm or by one of their attributes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.monitoring import participation
from app.store.monitoring.moments import Moment
from app.store.monitoring.participation import GroupCounts
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, Quantity
from app.trial.wording import plain

ARM = "arm"
_MOST_NUMBERS, _BANDS = 10, 4


class Groups(NamedTuple):
    attribute: str
    counts: dict[str, GroupCounts]  # by the group's label


def groupings(protocol: Protocol, blinded: bool) -> list[str]:
    """An attribute of that name comes before the arm."""
    return list(dict.fromkeys([*protocol.attributes, *[ARM] * bool(protocol.arms and not blinded)]))


def check_grouping(protocol: Protocol, name: str | None, blinded: bool) -> None:
    if name is not None and name not in (known := groupings(protocol, blinded)):
        raise Invalid("invalid_input", f"by: must be one of these: {', '.join(known) or 'none'}")


def grouped(db: Connection, moment: Moment, name: str, blinded: bool) -> Groups:
    """A number with many values is cut into equal bands of its range."""
    protocol = moment.protocol
    check_grouping(protocol, name, blinded)
    rule = protocol.attributes.get(name) or Category(values=list(protocol.arms))
    found = participation.by_attribute(db, moment, name if name in protocol.attributes else None)
    members: dict[str, list[GroupCounts]] = defaultdict(list)
    label: Callable[[float], str] = plain
    if isinstance(rule, Category):
        members.update({value: [] for value in rule.values})
    elif len(found) > _MOST_NUMBERS:
        label = partial(_band, rule)
    used = [(rule.as_used(value), counts) for value, counts in found]
    for value, counts in sorted(used, key=lambda pair: (pair[0] is None, pair[0] or 0)):
        members[label(value) if isinstance(value, float | int) else plain(value)].append(counts)
    sums = {group: _sum(own) for group, own in members.items()}
    hidden = {"randomised": 0, "randomised_sent": 0, "sent": 0} if blinded else {}
    return Groups(name, {group: counts._replace(**hidden) for group, counts in sums.items()})


def _sum(parts: list[GroupCounts]) -> GroupCounts:
    return GroupCounts(*(sum(part[at] for part in parts) for at in range(len(GroupCounts._fields))))


def _band(rule: Quantity, value: float) -> str:
    width = (rule.max - rule.min) / _BANDS
    band = min(int((value - rule.min) / width), _BANDS - 1)
    low, high = (plain(rule.min + edge * width) for edge in (band, band + 1))
    return f"{low} to {high}" if band == _BANDS - 1 else f"{low} to below {high}"
