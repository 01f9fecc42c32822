"""Check the probabilities and features of decisions that one policy version made."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from app.bandit.model import Gaussian
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.replay import Replayed
from app.trial.assignment.assigning import Assignment, assign, assign_all
from app.trial.learning.beliefs import Belief

_AT_ONCE = 200


def check_decisions(
    replayed: Sequence[Replayed],
    policy: Belief,
    advantages: Mapping[str | None, Gaussian],
    findings: Findings,
) -> None:
    """`advantages` are by participant, and under None for the others."""
    for (row, rules, occasion), assigned in _assigned(replayed, policy, advantages):
        who, situation = row.participant_id, occasion.situation
        expected, place = assigned._asdict(), Place(who, row.index)
        del expected["action"]  # the replay has checked it, against the stored probability
        exact = {
            name: expected.pop(name) for name in ("message", "message_probability", "message_draw")
        }
        findings.compare(place, vars(row), exact)
        for name in ("factors", "budget"):
            stored, found = _flat(getattr(row, name), name), _flat(expected.pop(name), name)
            absent = dict.fromkeys(stored | found)
            findings.compare(place, absent | stored, absent | found, TIGHT)
        expected["features"], expected["carryover_features"] = rules.features(
            rules.model.terms_of(situation),
            situation,
            row.action,
            row.probability,
            assigned.factors or {},
        )
        findings.compare(place, vars(row), expected, TIGHT)


def _assigned(
    replayed: Sequence[Replayed], policy: Belief, advantages: Mapping[str | None, Gaussian]
) -> Iterator[tuple[Replayed, Assignment]]:
    """Those under the same rules together, which is many times quicker."""
    groups: dict[int, list[tuple[Replayed, Gaussian]]] = defaultdict(list)
    for one in replayed:
        # A fallback's cause, such as a lock, cannot be replayed. Its seal vouches for it.
        own = advantages.get(one.row.participant_id, advantages.get(None))
        if one.row.fallback or own is None:
            yield one, assign(one.rules, policy._replace(advantage=None), one.occasion)
        else:
            groups[id(one.rules)].append((one, own))
    for group in groups.values():
        for first in range(0, len(group), _AT_ONCE):
            some, beliefs = zip(*group[first : first + _AT_ONCE], strict=True)
            stacked = policy._replace(
                advantage=Gaussian(*map(np.array, zip(*beliefs, strict=True)))
            )
            found = assign_all(some[0].rules, stacked, [one.occasion for one in some])
            yield from zip(some, found, strict=True)


def _flat(value: object, path: str) -> dict[str, object]:
    """Each value under its path, such as `factors:framing:level`."""
    if not (isinstance(value, Mapping) and value):
        return {path: value}
    return {at: own for name in value for at, own in _flat(value[name], f"{path}:{name}").items()}
