"""Answer "how many participants find the effect of a message?", by formula or by simulation."""

from typing import Any

import numpy as np

from app.trial.errors import Invalid
from simulator.experiment.results import with_margin
from simulator.power.answer import PowerAnswer, Proportion
from simulator.power.closed_form import Formula, Goal
from simulator.power.probabilities import ExpectedPoints
from simulator.power.simulation import Simulation

_SIZES_ON_A_CURVE = 5
# A curve runs between these multiples of the closed form's smallest and largest sizes.
_CURVE_START, _CURVE_END = 0.6, 1.4


def size_by_formula(formula: Formula) -> PowerAnswer:
    """Return the closed form's sample size and power, and the sizes for a curve around them.

    A learning policy gives a range, whose cautious end is the headline.
    """
    participants = formula.goal.participants
    if participants is not None and participants < formula.min_participants:
        raise Invalid(
            "invalid_input",
            f"--participants: the analysis needs {formula.min_participants} or more",
        )
    best, worst = formula.best_and_worst_probabilities()
    best_size = participants or formula.participants_needed(best)
    worst_size = participants or formula.participants_needed(worst)
    if best_size is None or worst_size is None:
        raise Invalid(
            "invalid_input",
            f"no number of participants gives that power to find this effect, where "
            f"{formula.points[worst].in_words()}; give --participants to see what a number gives",
        )
    best_power = formula.power(best_size, best)
    worst_power = formula.power(worst_size, worst)
    sentences = [
        _describe_assumptions(formula, formula.points[worst]),
        f"{formula.goal.arms.in_words(worst_size)} give {worst_power:.1%} power"
        f"{_probability_clause(formula, worst)}.",
    ]
    figures: dict[str, Any] = {
        **formula.goal.arms.figures(worst_size),
        "power": worst_power,
        "test": formula.units.test,
    }
    if best != worst:
        figures["range"] = {
            "probability": [best, worst],
            "participants": [best_size, worst_size],
            "power": [best_power, worst_power],
        }
        learner = "This policy" if formula.protocol.keys_for().learns_sending else "That component"
        sentences.append(
            f"{best_size:,} give {best_power:.1%}{_probability_clause(formula, best)}. {learner} "
            "learns, so the closed form can only give that range between its probability bounds."
        )
    smallest = max(_CURVE_START * best_size, formula.min_participants)
    spaced = np.geomspace(smallest, _CURVE_END * worst_size, _SIZES_ON_A_CURVE)
    sizes = set(spaced.round().astype(int).tolist())
    if participants:
        sizes.add(participants)
    return PowerAnswer(figures, sentences, sorted(sizes))


def size_by_simulation(
    closed_form: PowerAnswer, simulation: Simulation, goal: Goal, whole_curve: bool
) -> PowerAnswer:
    """Extend the closed form's answer by the simulated power, type I error and gain.

    With `whole_curve`, all its sizes are simulated. If the goal gives no participants, their number
    is read off that curve.
    """
    sizes = closed_form.sizes if whole_curve else []
    curve = {size: simulation.power(size) for size in sizes}
    chosen_size = goal.participants or _interpolate_size(curve, goal.power)
    power = simulation.power(chosen_size)
    curve[chosen_size] = power
    curve = dict(sorted(curve.items()))
    type_one_error = simulation.type_one_error(chosen_size)
    gain, gain_margin = simulation.gain(chosen_size)
    figures = {
        **goal.arms.figures(chosen_size),
        "power": power.value,
        "power_ci95": power.margin,
        "type_one_error": type_one_error.value,
        "type_one_error_ci95": type_one_error.margin,
        "gain": gain,
        "gain_ci95": gain_margin,
        "curve": [{"participants": size, "power": curve[size].value} for size in curve],
        "closed_form": closed_form.figures,
    }
    sentences = [
        f"Simulated: {goal.arms.in_words(chosen_size)} give {power} power. Under no effect, the "
        f"type I error is {type_one_error}. Each participant's total reward is "
        f"{with_margin(gain, gain_margin, '+')} against a fair coin."
    ]
    if not goal.participants and max(point.value for point in curve.values()) < goal.power:
        sentences.append("No size that was tried has the power asked for. Try more --participants.")
    return PowerAnswer(figures, closed_form.sentences + sentences, sizes=list(curve), curve=curve)


def _interpolate_size(curve: dict[int, Proportion], target_power: float) -> int:
    """Return the size at which a line through the simulated powers reaches the target.

    If the target lies beyond either end of the curve, return that end's size.
    """
    sizes = list(curve)
    powers = np.maximum.accumulate([point.value for point in curve.values()])
    first_enough = int(np.searchsorted(powers, target_power))
    if first_enough == 0:
        return sizes[0]
    if first_enough == len(sizes):
        return sizes[-1]
    neighbours = slice(first_enough - 1, first_enough + 1)
    return int(np.ceil(np.interp(target_power, powers[neighbours], sizes[neighbours])))


def _probability_clause(formula: Formula, learned_probability: float | None) -> str:
    """Return words such as " at probability 0.5" for a power, or none if the probability varies."""
    if formula.protocol.keys_for().learns_sending:
        return f" at probability {learned_probability:g}"
    best, worst = formula.best_and_worst_probabilities()
    if best != worst:
        return f" if the component that learns keeps to probability {learned_probability:g}"
    probabilities = set(formula.points[learned_probability].randomised.probabilities.tolist())
    return f" at probability {probabilities.pop():g}" if len(probabilities) == 1 else ""


def _describe_assumptions(formula: Formula, points: ExpectedPoints) -> str:
    """Return sentences on the effect, the test and the points that the closed form assumes."""
    kind = "standardised effect" if formula.units.base_rate is None else "effect"
    return (
        f"Closed form, for a {formula.shape} {kind} that averages {formula.effects.mean():.3g}. It "
        f"sizes {formula.units.test_in_words()}, two-sided at {formula.goal.alpha:g}. By the "
        f"protocol's rules, {points.in_words()}. Everyone has the same effect, and nobody leaves."
    )
