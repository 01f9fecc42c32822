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
        expected = assign(rules, policy._replace(advantage=own), occasion)._asdict()
        del expected["action"]  # the replay has checked it, against the stored probability
        expected["features"], expected["carryover_features"] = rules.features(
            rules.model.terms_of(situation), situation, row.action, row.probability
        )
        findings.compare(Place(who, row.index), vars(row), expected, TIGHT)
