"""The tests of `rebandit analyze`, on a trial that was played in memory."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from app.analysis.arms import compare_arms
from app.analysis.excursion import Observations, excursion_effect
from app.analysis.observations import SMALLEST_PROBABILITY
from app.analysis.people import People
from app.bandit.model import Array
from app.trial.errors import Invalid
from simulator.in_process import ComponentRecord
from simulator.worlds.interface import Participant

Mask = NDArray[np.bool_]


def rewards_of(people: Sequence[Participant], record: ComponentRecord) -> Array:
    """Return what people earned, reported or not, by participant and step as in the record."""
    rewards = np.zeros(record.days.shape)
    for number, person in enumerate(people):
        rewards[number, : len(person.rewards)] = person.rewards
    return rewards


def randomised_points(record: ComponentRecord) -> Mask:
    """Return where a message was neither certain nor impossible."""
    probabilities = record.probabilities
    return record.available & (np.minimum(probabilities, 1 - probabilities) > SMALLEST_PROBABILITY)


def effect_p_value(
    record: ComponentRecord,
    rewards: Array,
    points: Mask,
    terms: int = 1,
    relative_risk: bool = False,
) -> float:
    """Test a message's effect at those of these points that were randomised and have a reward.

    The controls and the moderators are a polynomial in the day, with so many terms. A trial that
    cannot be analysed finds nothing, so its p-value is 1.
    """
    usable = points & record.rewarded & randomised_points(record)
    if not usable.any():
        return 1.0
    days = (record.days[usable] - 1) / record.days.max()
    polynomial = {f"day^{power}": days**power for power in range(1, terms)}
    data = Observations(
        participants=np.nonzero(usable)[0],
        outcomes=rewards[usable],
        actions=record.actions[usable].astype(np.float64),
        probabilities=record.probabilities[usable],
        controls=polynomial,
        moderators=polynomial,
    )
    try:
        fit = excursion_effect(data, data.usual_numerator, relative_risk)
        return fit.effects_fit.joint_p_value()
    except Invalid:
        return 1.0


def arm_p_values(
    means: Array, arms: Sequence[str], strata: Sequence[str]
) -> Mapping[frozenset[str], float]:
    """Test the difference of each pair of arms in people's mean outcomes, within their strata.

    Someone without an outcome has NaN. The result is empty if the arms cannot be compared.
    """
    people = People(
        outcome="reward",
        means=means,
        arms=np.array(arms, object),
        strata={"stratum": np.array(strata, object)},
        controls=None,
        values={},
        warnings=[],
    )
    try:
        differences = compare_arms(people).differences
    except Invalid:
        return {}
    return {frozenset((pair.arm, pair.versus)): pair.p_value for pair in differences}
