"""The sample size for comparing arms, or a stage's arms, with people as the units."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.power.answer import PowerAnswer
from simulator.power.closed_form import MAX_PARTICIPANTS, f_test_power


@dataclass(frozen=True)
class ArmsTest:
    """The test of `analyze --arms`, with what is assumed of the trial that it is given."""

    effect: float  # in standard deviations of people's mean outcomes, before any adjustment
    alpha: float
    lost_to_follow_up: float = 0.0  # the share of people who give no outcome
    baseline_correlation: float | None = None  # None where no baseline is adjusted for

    @property
    def min_arm_size(self) -> float:
        """The fewest people that an arm must be given, for enough of them to have an outcome."""
        with_outcome = 2 if self.baseline_correlation is None else 3
        return with_outcome / (1 - self.lost_to_follow_up)

    def power_by_pair(self, arm_sizes: Mapping[str, float]) -> dict[tuple[str, str], float]:
        """Return the power of each pair of arms' comparison, where people vary alike in all."""
        sizes = {arm: size * (1 - self.lost_to_follow_up) for arm, size in arm_sizes.items()}
        residual_freedom = sum(sizes.values()) - len(sizes)
        return {
            (first, second): self._power(sizes[first], sizes[second], residual_freedom)
            for first, second in combinations(sizes, 2)
        }

    def _power(self, first_size: float, second_size: float, residual_freedom: float) -> float:
        """Return the power for two arms with so many outcomes, in one fit of all the arms."""
        variance = 1 / first_size + 1 / second_size
        welchs_freedom = variance**2 / sum(
            1 / (size**2 * (size - 1)) for size in (first_size, second_size)
        )
        if self.baseline_correlation is not None:
            variance *= 1 - self.baseline_correlation**2
            # The baseline's slope has to be estimated. That costs a degree of freedom, and on
            # average this much variance, since the arms' baselines differ by chance.
            variance *= 1 + 1 / (residual_freedom - 2)
            welchs_freedom *= 1 - 1 / residual_freedom
        return f_test_power(self.effect**2 / variance, 1, welchs_freedom, self.alpha)

    def in_words(self) -> str:
        """Return sentences on the effect, the test and what it assumes."""
        test = f"Welch's two-sided t test at {self.alpha:g} for each pair of arms"
        if self.baseline_correlation is not None:
            test = (
                f"a two-sided test at {self.alpha:g} for each pair of arms, adjusted (ANCOVA) for "
                f"a baseline whose correlation with the outcome is {self.baseline_correlation:g}"
            )
        loss = "Everyone gives an outcome."
        if self.lost_to_follow_up:
            loss = f"In every arm, {100 * self.lost_to_follow_up:g}% give no outcome, at random."
        return (
            f"Closed form, for a difference of {self.effect:g} standard deviations of people's "
            f"mean outcomes: {test}. {loss} It does not allow for several comparisons."
        )


def size_arms(
    protocol: Protocol, test: ArmsTest, target_power: float, participants: int | None
) -> PowerAnswer:
    """Return the power to find a difference between each pair of the protocol's open arms.

    Without `participants`, the size is the smallest in whole shares that serves every pair.
    """
    shares = _comparable(protocol.open_shares(), "--arms")
    _refuse_too_few(participants, _smallest_sample(shares, test))
    participants = participants or _sample_needed(shares, test, target_power)
    return _answer(shares, test, participants, f"{participants:,} participants")


def size_stage(
    protocol: Protocol,
    name: str,
    qualifying: float,
    test: ArmsTest,
    target_power: float,
    participants: int | None,
) -> PowerAnswer:
    """Return the power to find a difference between a stage's arms, and how many to enrol in all.

    `qualifying` is the share of the people in the stage's `among` who are drawn.
    """
    drawn_share = qualifying * _share_among(protocol, name)
    if not drawn_share > 0:
        raise Invalid("invalid_input", "--stage: nobody would be drawn in it")

    def enrolled_for(drawn: int) -> int:
        """Return the fewest participants of whom the stage draws so many on average."""
        return math.ceil(_without_rounding_error(drawn / drawn_share))

    shares = _comparable(protocol.open_shares(name), "--stage")
    _refuse_too_few(participants, enrolled_for(_smallest_sample(shares, test)))
    if participants:
        drawn = math.floor(_without_rounding_error(participants * drawn_share))
    else:
        drawn = _sample_needed(shares, test, target_power)
        participants = enrolled_for(drawn)
    sample = (
        f"{participants:,} participants in all. If {100 * qualifying:g}% of those whom the stage "
        f"is for qualify, it draws {drawn:,} on average"
    )
    answer = _answer(shares, test, drawn, sample)
    answer.figures.update(participants=participants, drawn=drawn)
    return answer


def _share_among(protocol: Protocol, stage: str) -> float:
    """Return the share of all participants whose first arm is one that the stage is for."""
    if stage not in protocol.stages:
        known = (
            f"must be one of {', '.join(protocol.stages)}" if protocol.stages else "there is none"
        )
        raise Invalid("invalid_input", f"--stage: {known}")
    first_shares = protocol.open_shares() or {"": 1}
    among = sum(share for arm, share in first_shares.items() if protocol.stages[stage].takes(arm))
    return among / sum(first_shares.values())


def _comparable(shares: Mapping[str, int], option: str) -> Mapping[str, int]:
    """Return the open arms' shares. Refuse the option unless there are two arms or more."""
    if len(shares) < 2:
        cause = "only one of them is open" if shares else "the protocol has none"
        raise Invalid("invalid_input", f"{option}: {cause}")
    return shares


def _refuse_too_few(participants: int | None, fewest: int) -> None:
    """Refuse a given number of participants that is too small for the analysis."""
    if participants is not None and participants < fewest:
        raise Invalid("invalid_input", f"--participants: the analysis needs {fewest} or more")


def _smallest_sample(shares: Mapping[str, int], test: ArmsTest) -> int:
    """Return the fewest people, in whole shares, who give every arm enough for the test."""
    blocks = math.ceil(_without_rounding_error(test.min_arm_size / min(shares.values())))
    return blocks * sum(shares.values())


def _sample_needed(shares: Mapping[str, int], test: ArmsTest, target_power: float) -> int:
    """Return the fewest people, in whole shares, who give every pair of arms this power."""

    def lowest_power(total: int) -> float:
        """Return the power of the weakest comparison, in a sample of this size."""
        return min(test.power_by_pair(_arm_sizes(shares, total)).values())

    totals = range(_smallest_sample(shares, test), MAX_PARTICIPANTS + 1, sum(shares.values()))
    position = bisect_left(totals, target_power, key=lowest_power)
    if position == len(totals):
        raise Invalid("invalid_input", "no number of participants finds so small a difference")
    return totals[position]


def _arm_sizes(shares: Mapping[str, int], total: int) -> dict[str, float]:
    """Split a total sample between the arms by their shares."""
    return {arm: total * share / sum(shares.values()) for arm, share in shares.items()}


def _answer(
    shares: Mapping[str, int], test: ArmsTest, total: int, sample_in_words: str
) -> PowerAnswer:
    """Return the figures and the sentences for so many people, split between these arms."""
    sizes = _arm_sizes(shares, total)
    powers = test.power_by_pair(sizes)
    counted = math.floor(_without_rounding_error(total * (1 - test.lost_to_follow_up)))
    figures = {
        "participants": total,
        "counted": counted,
        "power": min(powers.values()),
        "arms": sizes,
        "differences": [
            {"arm": arm, "versus": versus, "power": power}
            for (versus, arm), power in powers.items()
        ],
    }
    split = ", ".join(f"{size:,.6g} in {arm}" for arm, size in sizes.items())
    sample = f"{sample_in_words}: {split}."
    if test.lost_to_follow_up:
        sample += f" About {counted:,} of them give an outcome, and count."
    sentences = [
        test.in_words(),
        sample,
        *(f"{arm} against {versus}: {power:.1%} power." for (versus, arm), power in powers.items()),
    ]
    return PowerAnswer(figures, sentences)


def _without_rounding_error(people: float) -> float:
    """Round away floating-point error, which would cost or add a whole person."""
    return round(people, 6)
