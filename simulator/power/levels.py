"""The power to tell each of a factor's levels from its first."""

from bisect import bisect_left
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from app.trial.errors import Invalid
from app.trial.protocol.factors import Factor
from app.trial.protocol.resolved import ResolvedKeys
from simulator.power.chances import Chances
from simulator.power.closed_form import MAX_PARTICIPANTS, Goal, power_of
from simulator.power.units import Units


class Levels(NamedTuple):
    name: str
    factor: Factor

    @classmethod
    def named(cls, keys: ResolvedKeys, name: str) -> "Levels":
        comparable = {name: own for name, own in keys.factors.items() if len(own.chances) > 1}
        if name not in comparable:
            known = ", ".join(comparable) or "none"
            raise Invalid("invalid_input", f"--factor: those with levels to compare are: {known}")
        return cls(name, comparable[name])


def effective_messages(chances: Chances) -> float:
    """As many evenly weighted messages as would tell the same. `analyze` weights by 1/p."""
    _, probabilities, weights = chances.where(chances.probabilities > 0)
    return float(weights.sum() ** 2 / (weights @ (1 / probabilities))) if weights.any() else 0.0


def size_levels(
    levels: Levels, possible: Iterable[Chances], units: Units, effect: float, goal: Goal
) -> tuple[dict[str, Any], list[str]]:
    """Figures and sentences, for the rarest level, at the fewest messages that can occur."""
    chances, factor = min(possible, key=effective_messages), levels.factor
    first, *others = factor.chances.values()
    (difference,), (of_other,), (of_first,) = units.contrast(np.array([effect]))
    variance = of_first / first + of_other / min(others)
    signal = effective_messages(chances) * difference**2 / variance
    terms, floor = goal.control_terms + len(others), factor.exploration if factor.learned else 1.0

    def power(size: int, part: float) -> float:
        return power_of(size * part * signal, 1, size - terms, goal.alpha)

    def size(part: float) -> int:
        sizes = range(terms + 1, MAX_PARTICIPANTS + 1)
        if (at := bisect_left(sizes, goal.power, key=lambda n: power(n, part))) == len(sizes):
            raise Invalid("invalid_input", "no number of participants finds that difference")
        return sizes[at]

    if goal.participants is not None and goal.participants <= terms:
        raise Invalid("invalid_input", f"--participants: the analysis needs {terms + 1} or more")
    most, fewest = goal.participants or size(floor), goal.participants or size(1.0)
    figures: dict[str, Any] = {
        "participants": most,
        "power": power(most, floor),
        "test": units.test,
    }
    sentences = [
        f"Closed form, for a difference of {effect:g} between a level of {levels.name} and its "
        f"first, the same for everyone. It sizes {units.test_in_words()}, two-sided at "
        f"{goal.alpha:g}. By the protocol's rules, {chances.words()}.",
        f"{most:,} participants give {power(most, floor):.1%} power.",
    ]
    if floor < 1:
        figures["range"] = {
            "participants": [fewest, most],
            "power": [power(fewest, 1.0), power(most, floor)],
        }
        sentences.append(
            "That is where learning leaves both levels only their exploration. Drawn by the "
            f"shares, {fewest:,} would give {power(fewest, 1.0):.1%}."
        )
    return figures, sentences
