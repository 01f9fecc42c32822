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
    """The fields are named as they are stored. Both numbers count from 1."""

    arm: str
    stratum: str
    block: int
    place: int


def stratum_values(protocol: Protocol, attributes: State) -> list[str]:
    rules = protocol.attributes
    return [str(rules[name].as_used(attributes.get(name))) for name in protocol.stratify_by]


def stratum_of(
    study_id: str, seed: str, protocol: Protocol, attributes: State, excluded: bool
) -> str:
    """A keyed hash, since it outlasts an erasure. Test phones take no real participant's seat."""
    named = json.dumps([study_id, excluded, *stratum_values(protocol, attributes)])
    return keyed_hash(seed, f"stratum {named}.").hex()[:32]


def seats(
    seed: str, protocol: Protocol, stratum: str, after: tuple[int, int] = (1, 0)
) -> Iterator[Seat]:
    """Without end, from the one after that block and place."""
    smallest = [arm for arm, share in whole_shares(protocol).items() for _ in range(share)]
    multiples = (2, 3, 4) if len(smallest) == 2 else (1, 2, 3)
    for block in count(after[0]):
        label = f"arms {stratum} {block}"
        size = multiples[int.from_bytes(keyed_hash(seed, f"{label} size")) % len(multiples)]
        arms = smallest * size
        order = sorted(range(len(arms)), key=lambda at: keyed_hash(seed, f"{label} {at}."))
        for place, at in enumerate(order, start=1):
            if (block, place) > after:
                yield Seat(arms[at], stratum, block, place)
