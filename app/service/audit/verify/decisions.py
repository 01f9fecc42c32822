"""Check the probabilities and features of decisions that one policy version made."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from app.bandit.model import Gaussian
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.replay import Replayed
from app.trial.assignment.assigning import (
    Assignment,
    DecisionInputs,
    as_batch,
    assignment_at,
    features_to_store,
)
from app.trial.assignment.batches import assign_batch
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief

_AT_ONCE = 200  # decisions that are recomputed together


class Recorded(NamedTuple):
    """What is needed of a recorded decision to make it again."""

    participant_id: str
    fallback: bool
    action: int
    probability: float
    rules: Rules
    inputs: DecisionInputs


def check_decisions(
    replayed: Sequence[Replayed],
    policy: Belief,
    advantages: Mapping[str | None, Gaussian],
    findings: Findings,
) -> None:
    """Recompute each decision's probability, message and features, and report what differs.

    `advantages` has each participant's posterior, and under None that of all who have none.
    """
    recorded = [
        Recorded(row.participant_id, row.fallback, row.action, row.probability, rules, inputs)
        for row, rules, inputs, _ in replayed
    ]
    for position, assigned in recomputed_assignments(recorded, policy, advantages):
        row = replayed[position].row
        expected = assigned._asdict()
        place = Place(row.participant_id, row.index)
        del expected["action"]  # the replay has checked it, against the stored probability
        exact = {
            name: expected.pop(name) for name in ("message", "message_probability", "message_draw")
        }
        findings.compare(place, vars(row), exact)
        for name in ("factors", "budget"):
            stored = _flatten(getattr(row, name), name)
            recomputed = _flatten(expected.pop(name), name)
            absent = dict.fromkeys(stored | recomputed)
            findings.compare(place, absent | stored, absent | recomputed, TIGHT)
        findings.compare(place, vars(row), expected, TIGHT)


def recomputed_assignments(
    decisions: Sequence[Recorded], policy: Belief, advantages: Mapping[str | None, Gaussian]
) -> Iterator[tuple[int, Assignment]]:
    """Yield each decision's position in `decisions`, with its recomputed assignment.

    Those under the same rules are worked out together, which is many times quicker.
    """
    groups: dict[int, list[tuple[int, Gaussian]]] = defaultdict(list)
    for position, decision in enumerate(decisions):
        # A fallback's cause, such as a lock, cannot be replayed. Its seal vouches for it.
        advantage = advantages.get(decision.participant_id, advantages.get(None))
        if decision.fallback or advantage is None:
            (assignment,) = _recompute([decision], policy._replace(advantage=None))
            yield position, assignment
        else:
            groups[id(decision.rules)].append((position, advantage))
    for group in groups.values():
        for first in range(0, len(group), _AT_ONCE):
            positions, beliefs = zip(*group[first : first + _AT_ONCE], strict=True)
            stacked = policy._replace(
                advantage=Gaussian(*map(np.array, zip(*beliefs, strict=True)))
            )
            batch = [decisions[position] for position in positions]
            yield from zip(positions, _recompute(batch, stacked), strict=True)


def _recompute(batch: Sequence[Recorded], belief: Belief) -> Iterator[Assignment]:
    """Recompute decisions that have the same rules.

    The features follow from the stored action and probability, so that one fault is named once.
    """
    rules = batch[0].rules
    assigned = assign_batch(rules, belief, as_batch([decision.inputs for decision in batch]))
    as_stored = assigned._replace(
        actions=[decision.action for decision in batch],
        probabilities=[decision.probability for decision in batch],
    )
    for row, features in enumerate(features_to_store(rules, as_stored)):
        yield assignment_at(assigned, row, features)


def _flatten(value: object, path: str) -> dict[str, object]:
    """Flatten nested mappings: each value goes under its path, such as `factors:framing:level`."""
    if not (isinstance(value, Mapping) and value):
        return {path: value}
    flat: dict[str, object] = {}
    for name, inner in value.items():
        flat |= _flatten(inner, f"{path}:{name}")
    return flat
