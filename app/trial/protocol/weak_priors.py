"""Weak priors, from the reward's range, for the terms that are given none."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from app.trial.protocol.declaring import LARGE, MAX_WEIGHTS, SMALL
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.design import states_in_term

BLOCKS = ("baseline", "advantage")
STAND_IN = {"mean": 0, "sd": 1}  # a term's prior until the ranges are checked
# Standard deviations as shares of the range: of the intercept, and of a term at its largest. They
# are about those that the paper found in its pilot.
_SHARES = {"baseline": (1 / 4, 1 / 6), "advantage": (1 / 10, 1 / 30)}


class Term(NamedTuple):
    """Where a term is written."""

    component: str | None  # None for the study's own
    block: str
    name: str


def with_default_terms(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return unchecked keys with both blocks of terms.

    Left out, the baseline has the intercept and every state, and the advantage only the intercept.
    """
    states = list(keys["state"]) if isinstance(keys.get("state"), dict) else []
    return {"baseline": ["intercept", *states], "advantage": ["intercept"]} | dict(keys)


def with_terms_as_tables(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return unchecked keys in which each list of terms has become a table of empty priors."""
    copy = _copy_of(keys)
    for component, table in _tables_with_terms(copy).items():
        for block in BLOCKS:
            terms = table.get(block)
            if isinstance(terms, list | dict) and len(terms) > MAX_WEIGHTS:
                path = f"components.{component[:48]}.{block}" if component else block
                raise ValueError(
                    f"{path}: it makes over {MAX_WEIGHTS} weights, and that is the most"
                )
            if isinstance(terms, list) and all(isinstance(term, str) for term in terms):
                table[block] = {term: {} for term in terms}
    return copy


def terms_without_priors(keys: dict[str, Any]) -> list[Term]:
    """Return each term in the unchecked keys that has no mean and no sd."""
    return [
        Term(component, block, term)
        for component, table in _tables_with_terms(keys).items()
        for block in BLOCKS
        if isinstance(table.get(block), dict)
        for term, prior in table[block].items()
        if isinstance(prior, dict) and not prior.keys() & STAND_IN.keys()
    ]


def with_priors(keys: Mapping[str, Any], priors: Mapping[Term, Any]) -> dict[str, Any]:
    """Return the unchecked keys with these priors merged in."""
    copy = _copy_of(keys)
    tables = _tables_with_terms(copy)
    for (component, block, term), prior in priors.items():
        table = tables[component]
        table[block] = table[block] | {term: table[block][term] | prior}
    return copy


def _tables_with_terms(keys: dict[str, Any]) -> dict[str | None, dict[str, Any]]:
    """Return each component's unchecked table and, for a custom design, the study's under None."""
    components = keys["components"] if isinstance(keys.get("components"), dict) else {}
    tables = {name: table for name, table in components.items() if isinstance(table, dict)}
    return tables | {None: keys} if keys.get("design") == "custom" else tables


def _copy_of(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of unchecked keys, in which each component's table is a copy too."""
    copy = dict(keys)
    if isinstance(components := keys.get("components"), dict):
        copy["components"] = {
            name: dict(table) if isinstance(table, dict) else table
            for name, table in components.items()
        }
    return copy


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
