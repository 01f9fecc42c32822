"""Sample sizes in a design with arms: to compare them, or to allow for unrandomised ones."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import combinations

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from simulator.power.answer import PowerAnswer
from simulator.power.closed_form import MAX_PARTICIPANTS, f_test_power


def welch_power(effect: float, first_size: float, second_size: float, alpha: float) -> float:
    """Return the power of Welch's t test, for two arms of these sizes whose people vary alike."""
    variance = 1 / first_size + 1 / second_size
    degrees_of_freedom = variance**2 / sum(
        1 / (size**2 * (size - 1)) for size in (first_size, second_size)
    )
    return f_test_power(effect**2 / variance, 1, degrees_of_freedom, alpha)


def size_arms(
    shares: Mapping[str, int],
    effect: float,
    alpha: float,
    target_power: float,
    participants: int | None,
) -> PowerAnswer:
    """Return the power to find a difference between each pair of arms, with people as the units.

    Without `participants`, the size is the smallest in whole shares that serves every pair.
    """
    if len(shares) < 2:
        cause = "only one of them is open" if shares else "the protocol has none"
        raise Invalid("invalid_input", f"--arms: {cause}")
    block_size = sum(shares.values())
    min_participants = math.ceil(2 / min(shares.values())) * block_size  # two in every arm

    def arm_sizes(total: int) -> dict[str, float]:
        """Split a total sample between the arms by their shares."""
        return {arm: total * share / block_size for arm, share in shares.items()}

    def power_by_pair(total: int) -> dict[tuple[str, str], float]:
        """Return the power of each pair of arms' comparison, in a sample of this size."""
        sizes = arm_sizes(total)
        return {
            (first, second): welch_power(effect, sizes[first], sizes[second], alpha)
            for first, second in combinations(shares, 2)
        }

    def lowest_power(total: int) -> float:
        """Return the power of the weakest comparison, in a sample of this size."""
        return min(power_by_pair(total).values())

    if participants is None:
        totals = range(min_participants, MAX_PARTICIPANTS + 1, block_size)
        position = bisect_left(totals, target_power, key=lowest_power)
        if position == len(totals):
            raise Invalid("invalid_input", "no number of participants finds so small a difference")
        participants = totals[position]
    elif participants < min_participants:
        raise Invalid(
            "invalid_input", f"--participants: the analysis needs {min_participants} or more"
        )
    powers = power_by_pair(participants)
    sizes = arm_sizes(participants)
    figures = {
        "participants": participants,
        "power": min(powers.values()),
        "arms": sizes,
        "differences": [
            {"arm": arm, "versus": versus, "power": power}
            for (versus, arm), power in powers.items()
        ],
    }
    split = ", ".join(f"{size:,.6g} in {arm}" for arm, size in sizes.items())
    sentences = [
        f"Closed form, for a difference of {effect:g} standard deviations of people's mean "
        f"outcomes: Welch's two-sided t test at {alpha:g} for each pair of arms. It allows for "
        "neither drop-out nor several comparisons.",
        f"{participants:,} participants: {split}.",
        *(f"{arm} against {versus}: {power:.1%} power." for (versus, arm), power in powers.items()),
    ]
    return PowerAnswer(figures, sentences)


def size_stage(
    protocol: Protocol,
    name: str,
    qualifying: float,
    effect: float,
    alpha: float,
    target_power: float,
    participants: int | None,
) -> PowerAnswer:
    """Return the power to find a difference between a stage's arms, and how many to enrol in all.

    `qualifying` is the share of the people in the stage's `among` who are drawn.
    """
    if name not in protocol.stages:
        known = (
            f"must be one of {', '.join(protocol.stages)}" if protocol.stages else "there is none"
        )
        raise Invalid("invalid_input", f"--stage: {known}")
    first_shares = protocol.open_shares() or {"": 1}
    among = sum(share for arm, share in first_shares.items() if protocol.stages[name].takes(arm))
    drawn_share = qualifying * among / sum(first_shares.values())
    if not drawn_share:
        raise Invalid("invalid_input", "--stage: nobody would be drawn in it")
    drawn = participants and math.floor(round(participants * drawn_share, 6))
    try:
        answer = size_arms(protocol.open_shares(name), effect, alpha, target_power, drawn)
    except Invalid as refusal:
        detail = refusal.detail.replace("or more", "or more to be drawn in the stage")
        raise Invalid(refusal.code, detail.replace("--arms", "--stage")) from None
    drawn = answer.figures["participants"]
    enrolled = participants or math.ceil(round(drawn / drawn_share, 6))
    answer.figures.update(participants=enrolled, drawn=drawn)
    answer.sentences.insert(
        1,
        f"Enrol {enrolled:,} in all. If {100 * qualifying:g}% of those whom the stage is for "
        "qualify, it draws on average",
    )
    return answer


def randomised_arms(
    protocol: Protocol, component: str | None, factor: str | None
) -> dict[str | None, int]:
    """Return the shares of the arms in which chance decides the message, or the factor's level.

    A protocol without arms counts as having one, named None.
    """

    def is_randomised(keys: ResolvedKeys) -> bool:
        """Return whether an arm with these keys draws the message, or the factor's level."""
        if factor:
            return keys.send != "never" and factor in keys.factors
        return keys.send == "randomised"

    shares: dict[str | None, int] = {None: 1}
    if protocol.arms:
        shares = dict(protocol.open_shares().items())
    return {
        arm: share
        for arm, share in shares.items()
        if is_randomised(protocol.keys_for(arm, component))
    }


def add_total_enrolment(
    answer: PowerAnswer, protocol: Protocol, counted_arms: dict[str | None, int]
) -> None:
    """Add to the answer how many to enrol in all, if its size counts only some of the arms."""
    all_shares = sum(protocol.open_shares().values())
    counted_shares = sum(counted_arms.values())
    if 0 < counted_shares < all_shares:
        enrolled = math.ceil(answer.figures["participants"] * all_shares / counted_shares)
        answer.figures["enrolled"] = enrolled
        answer.sentences.append(
            f"That counts only the people in {', '.join(map(str, counted_arms))}. With the other "
            f"arms, enrol {enrolled:,}."
        )
