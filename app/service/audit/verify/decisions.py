"""Check the probabilities and features of decisions that one policy version made."""

from collections.abc import Mapping, Sequence

from app.bandit.model import Gaussian
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.replay import Replayed
from app.trial.assignment import assign, is_warming_up


def check_decisions(
    replayed: Sequence[Replayed],
    beliefs: Mapping[str | None, Gaussian],
    participants_used: int | None,
    noise_variance: float | None,
    findings: Findings,
) -> None:
    """`beliefs` are by participant, and under None for the others."""
    for row, model, situation, draw in replayed:
        who = row.participant_id
        # A fallback's cause, such as a lock, cannot be replayed. Its seal vouches for it.
        belief = None if row.fallback else beliefs.get(who, beliefs.get(None))
        warming_up = is_warming_up(model.protocol, row.day, participants_used)
        expected = assign(
            model, belief, situation, row.available, draw, warming_up, noise_variance
        )._asdict()
        del expected["action"]  # the replay has checked it, against the stored probability
        expected["features"] = model.features(
            model.terms_of(situation), situation.dosage, row.action, row.probability
        )
        findings.compare(Place(who, row.index), vars(row), expected, TIGHT)
