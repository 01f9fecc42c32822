"""A study's participants in groups, by their arm or by one of their attributes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.monitoring import participation
from app.store.monitoring.count_scope import CountScope
from app.store.monitoring.participation import GroupCounts
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.state_rules import Category, Quantity
from app.trial.wording import plain

ARM = "arm"
_MOST_NUMBERS = 10  # a number with more distinct values is cut into bands
_BANDS = 4


class Groups(NamedTuple):
    """A study's counts for each value of an attribute, or for each arm."""

    attribute: str
    counts: dict[str, GroupCounts]  # by the group's label


def groupings(protocol: Protocol, blinded: bool) -> list[str]:
    """Return the names that participants can be grouped by: attributes, and unless blinded `arm`.

    An attribute that is itself called `arm` takes the arm's place.
    """
    names = list(protocol.attributes)
    if protocol.arms and not blinded and ARM not in names:
        names.append(ARM)
    return names


def check_grouping(protocol: Protocol, name: str | None, blinded: bool) -> None:
    """Refuse the request if participants cannot be grouped by this name."""
    allowed = groupings(protocol, blinded)
    if blinded and name == "arm" and name not in allowed:
        raise Invalid("invalid_input", "by: the arms are blinded here; a closed report has them")
    if name is not None and name not in allowed:
        raise Invalid("invalid_input", f"by: must be one of these: {', '.join(allowed) or 'none'}")


def grouped(db: Connection, moment: CountScope, name: str, blinded: bool) -> Groups:
    """Count the participants in groups by an attribute or by arm; if blinded, without messages.

    A number with many values is cut into equal bands of its range.
    """
    protocol = moment.protocol
    check_grouping(protocol, name, blinded)
    rule = protocol.attributes.get(name) or Category(values=list(protocol.arms))
    by_value = participation.by_attribute(db, moment, name if name in protocol.attributes else None)
    members: dict[str, list[GroupCounts]] = defaultdict(list)
    label: Callable[[float], str] = plain
    if isinstance(rule, Category):
        members.update({value: [] for value in rule.values})
    elif len(by_value) > _MOST_NUMBERS:
        label = partial(_band_label, rule)
    used = [(rule.as_used(value), counts) for value, counts in by_value]
    for value, counts in sorted(used, key=lambda pair: (pair[0] is None, pair[0] or 0)):
        members[label(value) if isinstance(value, float | int) else plain(value)].append(counts)
    sums = {group: _sum_counts(group_counts) for group, group_counts in members.items()}
    hidden = {"randomised": 0, "randomised_sent": 0, "sent": 0} if blinded else {}
    return Groups(name, {group: counts._replace(**hidden) for group, counts in sums.items()})


def _sum_counts(groups: list[GroupCounts]) -> GroupCounts:
    """Add up the counts, field by field."""
    return GroupCounts(
        *(sum(counts[field] for counts in groups) for field in range(len(GroupCounts._fields)))
    )


def _band_label(rule: Quantity, value: float) -> str:
    """Return the label of the band of the range that holds the value, such as "0 to below 25"."""
    width = (rule.max - rule.min) / _BANDS
    band = min(int((value - rule.min) / width), _BANDS - 1)
    low, high = (plain(rule.min + edge * width) for edge in (band, band + 1))
    return f"{low} to {high}" if band == _BANDS - 1 else f"{low} to below {high}"
