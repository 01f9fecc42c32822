"""The answer to "how many participants?", as figures and as sentences."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.trial.errors import Invalid
from simulator.experiment.results import with_margin
from simulator.power.chances import Chances
from simulator.power.closed_form import Formula
from simulator.power.simulation import Share, Simulation

_SIZES = 5  # on a curve
_SMALLEST, _LARGEST = 0.6, 1.4  # times the closed form's sizes


@dataclass
class Answer:
    figures: dict[str, Any]
    sentences: list[str]
    sizes: list[int]  # for a curve
    curve: dict[int, Share] = field(default_factory=dict)


def by_formula(formula: Formula) -> Answer:
    """For a learning policy, the headline is the range's cautious end."""
    participants = formula.goal.participants
    if participants is not None and participants < formula.fewest:
        raise Invalid(
            "invalid_input", f"--participants: the analysis needs {formula.fewest} or more"
        )
    best, worst = formula.probabilities()
    fewest, most = (participants or formula.participants(learned) for learned in (best, worst))
    if fewest is None or most is None:
        raise Invalid(
            "invalid_input",
            f"no number of participants gives that power to find this effect, where "
            f"{formula.chances[worst].words()}; give --participants to see what a number gives",
        )
    highest, lowest = formula.power(fewest, best), formula.power(most, worst)
    sentences = [
        _assumptions(formula, formula.chances[worst]),
        f"{most:,} participants give {lowest:.1%} power{_where(formula, worst)}.",
    ]
    figures: dict[str, Any] = {"participants": most, "power": lowest, "test": formula.units.test}
    if best != worst:
        figures["range"] = {
            "probability": [best, worst],
            "participants": [fewest, most],
            "power": [highest, lowest],
        }
        learner = "This policy" if formula.protocol.keys_for().learns_sending else "That component"
        sentences.append(
            f"{fewest:,} give {highest:.1%}{_where(formula, best)}. {learner} learns, so the "
            "closed form can only give that range between its probability bounds."
        )
    sizes = (
        np.geomspace(max(_SMALLEST * fewest, formula.fewest), _LARGEST * most, _SIZES)
        .round()
        .astype(int)
    )
    return Answer(
        figures, sentences, sorted({*sizes.tolist(), *([participants] if participants else [])})
    )


def by_simulation(
    closed: Answer,
    simulation: Simulation,
    target: float,
    participants: int | None,
    whole_curve: bool,
) -> Answer:
    curve = {size: simulation.power(size) for size in closed.sizes if whole_curve}
    size = participants or _crossing(curve, target)
    curve = dict(sorted((curve | {size: simulation.power(size)}).items()))
    error, (gain, margin) = simulation.type_one_error(size), simulation.gain(size)
    figures = {
        "participants": size,
        "power": curve[size].value,
        "power_ci95": curve[size].margin,
        "type_one_error": error.value,
        "type_one_error_ci95": error.margin,
        "gain": gain,
        "gain_ci95": margin,
        "curve": [{"participants": n, "power": own.value} for n, own in curve.items()],
        "closed_form": closed.figures,
    }
    sentences = [
        f"Simulated: {size:,} participants give {curve[size]} power. Under no effect, the type I "
        f"error is {error}. Each participant's total reward is {with_margin(gain, margin, '+')} "
        "against a fair coin."
    ]
    if not participants and max(own.value for own in curve.values()) < target:
        sentences.append("No size that was tried has the power asked for. Try more --participants.")
    return Answer(figures, closed.sentences + sentences, list(curve), curve)


def _crossing(curve: dict[int, Share], target: float) -> int:
    """Where a line through the simulated powers reaches the target."""
    powers, sizes = np.maximum.accumulate([own.value for own in curve.values()]), list(curve)
    above = int(np.searchsorted(powers, target))
    if above in (0, len(sizes)):
        return sizes[min(above, len(sizes) - 1)]
    between = slice(above - 1, above + 1)
    return int(np.ceil(np.interp(target, powers[between], sizes[between])))


def _where(formula: Formula, learned: float | None) -> str:
    if formula.protocol.keys_for().learns_sending:
        return f" at probability {learned:g}"
    if len(set(formula.probabilities())) > 1:
        return f" if the component that learns keeps to probability {learned:g}"
    probabilities = set(formula.chances[learned].randomised.probabilities.tolist())
    return f" at probability {probabilities.pop():g}" if len(probabilities) == 1 else ""


def _assumptions(formula: Formula, chances: Chances) -> str:
    kind = "standardised effect" if formula.units.base_rate is None else "effect"
    return (
        f"Closed form, for a {formula.shape} {kind} that averages {formula.effects.mean():.3g}. It "
        f"sizes {formula.units.test_in_words()}, two-sided at {formula.goal.alpha:g}. By the "
        f"protocol's rules, {chances.words()}. Everyone has the same effect, and nobody leaves."
    )
