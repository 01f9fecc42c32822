"""Draw arms in permuted blocks, within each stratum, from the study's seed.

A block holds every arm in its share, and its size is drawn too. So even someone who knows all
earlier arms does not know where a block ends.
"""

import json
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from app.trial.assignment.draw import keyed_hash
from app.trial.protocol.overlay_checks import whole_shares
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import State


class Seat(NamedTuple):
    """One position in a stratum's sequence of arms. The fields are named as they are stored."""

    arm: str
    stratum: str
    block: int  # counted from 1
    place: int  # within the block, counted from 1


def stratum_values(protocol: Protocol, attributes: State) -> list[str]:
    """Return a participant's value of each attribute in `stratify_by`, or its default."""
    rules = protocol.attributes
    return [str(rules[name].as_used(attributes.get(name))) for name in protocol.stratify_by]


def stratum_of(
    study_id: str, seed: str, protocol: Protocol, attributes: State, excluded: bool
) -> str:
    """Return the id of a participant's stratum: a keyed hash, since it outlasts an erasure.

    The excluded have strata of their own, so that test phones take no real participant's seat.
    """
    description = json.dumps([study_id, excluded, *stratum_values(protocol, attributes)])
    return keyed_hash(seed, f"stratum {description}.").hex()[:32]


def seats(
    seed: str, protocol: Protocol, stratum: str, after: tuple[int, int] = (1, 0)
) -> Iterator[Seat]:
    """Yield a stratum's seats without end, from the one that follows the (block, place) `after`."""
    smallest_block = [arm for arm, share in whole_shares(protocol).items() for _ in range(share)]
    multiples = (2, 3, 4) if len(smallest_block) == 2 else (1, 2, 3)
    for block in count(after[0]):
        label = f"arms {stratum} {block}"
        multiple = multiples[int.from_bytes(keyed_hash(seed, f"{label} size")) % len(multiples)]
        arms = smallest_block * multiple
        shuffled = sorted(range(len(arms)), key=lambda index: keyed_hash(seed, f"{label} {index}."))
        for place, index in enumerate(shuffled, start=1):
            if (block, place) > after:
                yield Seat(arms[index], stratum, block, place)
