"""Weak priors, from the reward's range, for the terms of a custom design that are given none."""

import math
from collections.abc import Mapping
from typing import Any

from app.trial.protocol.declaring import LARGE, SMALL
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.design import states_in_term

BLOCKS = ("baseline", "advantage")
STAND_IN = {"mean": 0, "sd": 1}  # a term's prior until the ranges are checked
# Standard deviations as shares of the range: of the intercept, and of a term at its largest. They
# are about those that the paper found in its pilot.
_SHARES = {"baseline": (1 / 4, 1 / 6), "advantage": (1 / 10, 1 / 30)}


def with_terms_as_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return unchecked keys in which a list of terms has become a table of empty priors.

    Left out, the baseline has the intercept and every state, and the advantage only the intercept.
    """
    states = list(keys["state"]) if isinstance(keys.get("state"), dict) else []
    blocks = {"baseline": ["intercept", *states], "advantage": ["intercept"]}
    tables = dict(keys)
    for block, default in blocks.items():
        terms = keys.get(block, default)
        if isinstance(terms, list) and all(isinstance(term, str) for term in terms):
            tables[block] = {term: {} for term in terms}
    return tables


def terms_without_priors(keys: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return (block, term) for each term in the unchecked keys that has no mean and no sd."""
    return [
        (block, term)
        for block in BLOCKS
        if isinstance(keys.get(block), dict)
        for term, prior in keys[block].items()
        if isinstance(prior, dict) and not prior.keys() & STAND_IN.keys()
    ]


def with_priors(keys: Mapping[str, Any], priors: Mapping[tuple[str, str], Any]) -> dict[str, Any]:
    """Return the unchecked keys with these priors merged in, each under its (block, term)."""
    filled = dict(keys)
    for (block, term), prior in priors.items():
        filled[block] = filled[block] | {term: filled[block][term] | prior}
    return filled


def weak_prior(learner: ResolvedKeys, block: str, term: str) -> dict[str, Any]:
    """Return a term's weak prior, scaled to the ranges of the reward and of the term's states."""
    low, high = learner.reward.min, learner.reward.max
    ranges = [learner.range_of(name) for name in states_in_term(term)]
    largest = max(math.prod(max(-limits.min, limits.max) for limits in ranges), SMALL)
    intercept_share, term_share = _SHARES[block]
    share = term_share if ranges else intercept_share
    sd = share * (high - low) / largest
    mean = (low + high) / 2 if (block, term) == ("baseline", "intercept") else 0.0
    return {"mean": mean, "sd": min(max(float(f"{sd:.2g}"), SMALL), LARGE), "weak": True}
