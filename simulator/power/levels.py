"""The power to tell each of a factor's levels from its first."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any

import numpy as np

from app.trial.errors import Invalid
from app.trial.protocol.factors import Factor
from app.trial.protocol.resolved import ResolvedKeys
from simulator.power.answer import PowerAnswer
from simulator.power.closed_form import MAX_PARTICIPANTS, Goal, f_test_power
from simulator.power.probabilities import ExpectedPoints
from simulator.power.units import EffectUnits


def comparable_factor(keys: ResolvedKeys, name: str) -> Factor:
    """Return the factor with this name. Refuse the name unless two of its levels can be drawn."""
    comparable = [key for key, factor in keys.factors.items() if len(factor.normalised_shares) > 1]
    if name not in comparable:
        names = ", ".join(comparable) or "none"
        raise Invalid("invalid_input", f"--factor: those with levels to compare are: {names}")
    return keys.factors[name]


def effective_messages(points: ExpectedPoints) -> float:
    """Return how many evenly weighted messages would be as informative as these points' messages.

    That is fewer than are sent where probabilities differ, since `analyze` weights them by 1/p.
    """
    _, probabilities, weights = points.where(points.probabilities > 0)
    if not weights.any():
        return 0.0
    return float(weights.sum() ** 2 / (weights @ (1 / probabilities)))


def size_levels(
    name: str,
    factor: Factor,
    possible_points: Iterable[ExpectedPoints],
    units: EffectUnits,
    effect: float,
    goal: Goal,
) -> PowerAnswer:
    """Return the size and power for telling the factor's rarest level from its first.

    It is cautious: it takes the fewest messages that can occur, and for a learned factor only the
    share of them that explores.
    """
    points = min(possible_points, key=effective_messages)
    first_share, *other_shares = factor.normalised_shares.values()
    (difference,), (other_variance,), (first_variance,) = units.contrast(np.array([effect]))
    variance = first_variance / first_share + other_variance / min(other_shares)
    noncentrality = effective_messages(points) * difference**2 / variance
    terms = goal.control_terms + len(other_shares)
    min_participants = goal.arms.enrolled_for(terms + 1)
    exploration = factor.exploration if factor.learned else 1.0

    def power(participants: int, share_exploring: float) -> float:
        """Return the power if only this share of the messages has its level drawn at random."""
        counted = goal.arms.counted(participants)
        return f_test_power(
            noncentrality=counted * share_exploring * noncentrality,
            terms=1,
            degrees_of_freedom=counted - terms,
            alpha=goal.alpha,
        )

    def participants_needed(share_exploring: float) -> int:
        """Return the fewest participants who reach the goal's power. Refuse if no number does."""
        sizes = range(min_participants, MAX_PARTICIPANTS + 1)
        position = bisect_left(sizes, goal.power, key=lambda size: power(size, share_exploring))
        if position == len(sizes):
            raise Invalid("invalid_input", "no number of participants finds that difference")
        return sizes[position]

    if goal.participants is not None and goal.participants < min_participants:
        raise Invalid(
            "invalid_input", f"--participants: the analysis needs {min_participants} or more"
        )
    worst_size = goal.participants or participants_needed(exploration)
    best_size = goal.participants or participants_needed(1.0)
    worst_power = power(worst_size, exploration)
    best_power = power(best_size, 1.0)
    figures: dict[str, Any] = {
        **goal.arms.figures(worst_size),
        "power": worst_power,
        "test": units.test,
    }
    sentences = [
        f"Closed form, for a difference of {effect:g} between a level of {name} and its "
        f"first, the same for everyone. It sizes {units.test_in_words()}, two-sided at "
        f"{goal.alpha:g}. By the protocol's rules, {points.in_words()}.",
        f"{goal.arms.in_words(worst_size)} give {worst_power:.1%} power.",
    ]
    if exploration < 1:
        figures["range"] = {
            "participants": [best_size, worst_size],
            "power": [best_power, worst_power],
        }
        sentences.append(
            "That is where learning leaves both levels only their exploration. Drawn by the "
            f"shares, {best_size:,} would give {best_power:.1%}."
        )
    return PowerAnswer(figures, sentences)
