"""Draw arms in permuted blocks, within each stratum, from the study's seed.

A block holds every arm in its share, and its size is drawn too. So even someone who knows all
earlier arms does not know where a block ends.
"""

import json
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Literal, NamedTuple

from app.trial.assignment.draw import keyed_hash
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import State

# How someone came to their arm. Staff can read an excluded person's arm before they include them,
# so only `drawn` is beyond anyone's choice.
Basis = Literal["drawn", "drawn_while_excluded", "given", "not_qualified"]


class Seat(NamedTuple):
    """One position in a stratum's sequence of arms. The fields are named as they are stored."""

    arm: str
    stratum: str
    block: int  # counted from 1
    place: int  # within the block, counted from 1


class Series(NamedTuple):
    """A run of blocks. New shares begin a new one, and so does a restore after a loss."""

    stage: str | None = None  # None for the arms that are drawn at enrolment
    period: int = 1  # counts the changes of the shares, from 1
    loss: str | None = None  # marks the latest loss, since staff have seen the arms that were lost


def drawn_basis(excluded: bool) -> Basis:
    """Return the basis of an arm that is drawn for someone who is excluded, or who is not."""
    return "drawn_while_excluded" if excluded else "drawn"


def stratum_values(protocol: Protocol, attributes: State) -> list[str]:
    """Return a participant's value of each attribute in `stratify_by`, or its default."""
    rules = protocol.attributes
    return [str(rules[name].as_used(attributes.get(name))) for name in protocol.stratify_by]


def stage_stratum_values(protocol: Protocol, first_arm: str | None, attributes: State) -> list[str]:
    """Return what a stage's draws are balanced within: the first arm, and its stratum."""
    return [first_arm or "", *stratum_values(protocol, attributes)]


def defaulted_strata(protocol: Protocol, attributes: State) -> dict[str, str]:
    """Return the default of each attribute in `stratify_by` for which there is no known value."""
    used = zip(protocol.stratify_by, stratum_values(protocol, attributes), strict=True)
    return {name: value for name, value in used if attributes.get(name) != value}


def stratum_of(study_id: str, seed: str, series: Series, values: list[str], excluded: bool) -> str:
    """Return the id of the stratum with these values: a keyed hash, since it outlasts an erasure.

    The excluded have strata of their own, so that test phones take no real participant's seat.
    """
    later_series = [] if series == Series() else [series]
    description = json.dumps([study_id, excluded, *values, *later_series])
    return keyed_hash(seed, f"stratum {description}.").hex()[:32]


def block_multiples(smallest_block: int) -> tuple[int, ...]:
    """Return how many times over a block can hold the smallest one, which has so many places."""
    return (2, 3, 4) if smallest_block == 2 else (1, 2, 3)


def seats(
    seed: str, shares: Mapping[str, int], stratum: str, after: tuple[int, int] = (1, 0)
) -> Iterator[Seat]:
    """Yield a stratum's seats without end, from the one that follows the (block, place) `after`."""
    smallest_block = [arm for arm, share in shares.items() for _ in range(share)]
    multiples = block_multiples(len(smallest_block))
    for block in count(after[0]):
        label = f"arms {stratum} {block}"
        multiple = multiples[int.from_bytes(keyed_hash(seed, f"{label} size")) % len(multiples)]
        arms = smallest_block * multiple
        shuffled = sorted(range(len(arms)), key=lambda index: keyed_hash(seed, f"{label} {index}."))
        for place, index in enumerate(shuffled, start=1):
            if (block, place) > after:
                yield Seat(arms[index], stratum, block, place)
