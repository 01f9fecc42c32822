"""From situations and the rules to probabilities, actions and the messages' levels.

Decisions under the same rules are made together, since that is many times quicker. No decision
depends on the others in its batch.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from app.bandit.model import Array
from app.trial.assignment.levels import Drawn, LevelProbabilities, as_learned, by_shares, draw_label
from app.trial.assignment.policies import Pacings, Probabilities
from app.trial.assignment.rules import Rules
from app.trial.learning.beliefs import Belief
from app.trial.learning.levels import Mixes
from app.trial.learning.terms import Terms
from app.trial.participants.situations import Situation
from app.trial.protocol.resolved import ResolvedKeys

# Where a decision's probability comes from. With `levels_fallback` it is the policy's, and only the
# message's levels could not be learned.
Source = Literal["policy", "unavailable", "warm_up", "fallback", "levels_fallback"]
_ByFactor = dict[str, LevelProbabilities]


class Batch(NamedTuple):
    """The inputs of several decisions under the same rules. Each sequence has a row for each."""

    situations: Sequence[Situation]  # it may be empty where the rules read none
    available: Sequence[bool]
    uniforms: Sequence[float]  # the draws that decide whether a message is sent
    days: Sequence[int]
    further_draw: Callable[[int, str], float]  # a uniform number for each row and label
    pacings: Pacings  # None unless the point is available, and under a budget


class Assignments(NamedTuple):
    """What was decided for each row of a batch."""

    actions: list[int]
    probabilities: list[float]
    sources: list[Source]
    drawn: dict[int, dict[str, Drawn]]  # by row and factor, for the messages that have factors
    of_policy: Probabilities  # what the policy gave, whether or not it was used
    terms: Terms | None  # None if these rules neither learn nor teach

    def features(self, rules: Rules) -> Array:
        """Return each decision's row of all the model's features. The rules must teach."""
        assert self.terms, "rules that teach have terms"
        levels_sent = {
            row: {name: {draw["level"]: 1.0} for name, draw in by_factor.items()}
            for row, by_factor in self.drawn.items()
        }
        return rules.model.features(self.terms, self.actions, self.probabilities, levels_sent)


def assign_batch(rules: Rules, belief: Belief, batch: Batch) -> Assignments:
    """Work out each decision's probability, and draw its action and its message's levels.

    `belief.advantage` is either shared by all of them, or a stack with a posterior for each.
    """
    keys = rules.keys
    terms = rules.model.terms_of(batch.situations) if keys.learns or rules.teaches else None
    levels = _learned_levels(rules, belief, batch, terms) if terms else {}
    if terms and levels and keys.learns_sending:
        mixes = [_as_mixes(by_factor) for by_factor in levels.values()]
        terms = rules.model.with_levels(terms, mixes)
    of_policy = rules.policy.probabilities(keys, belief, terms, batch.pacings)
    sources = _sources(keys, belief, batch, of_policy, levels)
    overriding = {"unavailable": 0.0, "fallback": keys.fallback_probability}
    if keys.warm_up:
        overriding["warm_up"] = keys.warm_up.probability
    probabilities = list(map(overriding.get, sources, of_policy.values))
    actions = [
        1 if uniform < probability else 0
        for uniform, probability in zip(batch.uniforms, probabilities, strict=True)
    ]
    drawn = {}
    if rules.factors:
        for row in np.flatnonzero(actions).tolist():
            learned = levels.get(row) if sources[row] == "policy" else None
            by_factor = learned or by_shares(rules.factors_in(batch.situations[row].state))
            drawn[row] = {
                name: factor.draw(batch.further_draw(row, draw_label(name)))
                for name, factor in by_factor.items()
            }
    return Assignments(actions, probabilities, sources, drawn, of_policy, terms)


def _sources(
    keys: ResolvedKeys,
    belief: Belief,
    batch: Batch,
    of_policy: Probabilities,
    levels: Mapping[int, _ByFactor | None],
) -> list[Source]:
    """Say where each probability comes from: the policy, unless something overrides it."""
    warm_up_days = keys.warm_up.days if keys.warm_up else 0
    awaits_participants = (
        keys.warm_up and keys.learns and belief.rests_on_fewer_than(keys.warm_up.participants)
    )
    without_levels = {row for row, by_factor in levels.items() if by_factor is None}
    sources: list[Source] = []
    rows = zip(batch.available, batch.days, of_policy.values, strict=True)
    for row, (is_available, day, probability) in enumerate(rows):
        if not is_available:
            sources.append("unavailable")
        elif day <= warm_up_days or awaits_participants:
            sources.append("warm_up")
        elif math.isnan(probability):
            sources.append("fallback")
        elif row in without_levels:
            sources.append("fallback" if keys.learns_sending else "levels_fallback")
        else:
            sources.append("policy")
    return sources


def _as_mixes(by_factor: _ByFactor | None) -> Mixes:
    """Return the bare probabilities by factor and level, as the reward model takes them."""
    return {name: factor.probabilities for name, factor in (by_factor or {}).items()}


def _learned_levels(
    rules: Rules, belief: Belief, batch: Batch, terms: Terms
) -> dict[int, _ByFactor | None]:
    """Return each row's level probabilities by factor, or nothing if no level has a weight.

    A row gets None where they should have been learned, and could not be.
    """
    if not rules.model.levels.blocks:
        return {}
    factors = [rules.factors_in(situation.state) for situation in batch.situations]
    if not any(factor.learned for factor in rules.factors.values()):
        return dict(enumerate(map(by_shares, factors)))
    noise = belief.noise_variance
    if belief.advantage is None or noise is None or not 0 < noise < math.inf:
        return dict.fromkeys(range(len(factors)))
    sigma = math.sqrt(noise)
    # There is one row that all situations share, or else a row for each.
    means = np.atleast_2d(belief.advantage.mean)[:, rules.model.level_weights].tolist()
    return {
        row: as_learned(factors[row], rules.model, moderators, means[row % len(means)], sigma)
        for row, moderators in enumerate(terms.moderators)
    }
