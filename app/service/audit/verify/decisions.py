"""Check the probabilities and features of decisions that one policy version made."""

from collections.abc import Mapping, Sequence

from app.bandit.model import Gaussian
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.replay import Replayed
from app.trial.assignment.assigning import assign
from app.trial.learning.beliefs import Belief


def check_decisions(
    replayed: Sequence[Replayed],
    policy: Belief,
    advantages: Mapping[str | None, Gaussian],
    findings: Findings,
) -> None:
    """`advantages` are by participant, and under None for the others."""
    for row, rules, occasion in replayed:
        who, situation = row.participant_id, occasion.situation
        # A fallback's cause, such as a lock, cannot be replayed. Its seal vouches for it.
        own = None if row.fallback else advantages.get(who, advantages.get(None))
        assigned = assign(rules, policy._replace(advantage=own), occasion)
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


def _flat(value: object, path: str) -> dict[str, object]:
    """Each value under its path, such as `factors:framing:level`."""
    if not (isinstance(value, Mapping) and value):
        return {path: value}
    return {at: own for name in value for at, own in _flat(value[name], f"{path}:{name}").items()}
