"""The keys of a protocol that are tables, with keys of their own."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from app.trial.fields import WHOLE, ClockTime, Input
from app.trial.protocol.declaring import (
    MAX_DAYS,
    MAX_WINDOW,
    SMALL,
    Needed,
    NonNegative,
    Number,
    Positive,
    Probability,
    Variance,
    key,
)
from app.trial.protocol.state_input import check_order
from app.trial.schedule.points import MOST_EVENTS
from app.trial.states.design import Range
from app.trial.wording import filled, plain, rounded, share


class RewardRange(Input, Range):
    """The lowest and the highest value of a reward or an outcome."""

    min: Number
    max: Number

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse a range whose `min` is not below its `max`."""
        check_order(self.min, self.max)
        return self


class Allocation(Input):
    """The curve that turns a message's advantage x into its probability.

    ρ(x) = lower + (upper − lower) / (1 + c·exp(−b·x))
    """

    lower: Probability = key(0.2, "the lowest probability")
    upper: Probability = key(0.8, "the highest probability")
    b: Positive = key(21.053, "the curve's steepness")
    c: Positive = key(
        5.0,
        "the curve's offset: with 1, an advantage of 0 gives the probability midway between the "
        "bounds; a larger value gives less",
    )
    uncertainty: NonNegative = key(
        1.0,
        "κ, how much the advantage's uncertainty counts; with 0, only its mean is used",
        since=2,
    )
    follows_noise: bool = key(False, "true scales `b` by the starting σ over the fitted σ", since=2)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse a curve whose `lower` is not below its `upper`."""
        if self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        return self

    def words(self) -> Iterator[str]:
        """Yield the sentences that describe the curve for staff."""
        bounds = f"{plain(100 * self.lower)}% and {plain(100 * self.upper)}%"
        yield f"The probability of a message stays between {bounds}."
        basis = "the estimated benefit alone"
        if self.uncertainty:
            basis = f"the benefit and {plain(self.uncertainty)} times its variance"
        scaled = ", which follows the fitted noise" if self.follows_noise else ""
        yield (
            f"The probability follows {basis}, "
            f"along a curve of steepness {rounded(self.b, 4)}{scaled}. "
            "Where the benefit just makes up for a message's cost to later rewards, it is "
            f"{share(self.lower + (self.upper - self.lower) / (1 + self.c))}."
        )


class AllocationKeys(Input):
    """The keys with which a component changes the study's curve."""

    lower: Probability | None = None
    upper: Probability | None = None
    b: Positive | None = None
    c: Positive | None = None
    uncertainty: NonNegative | None = None
    follows_noise: bool | None = None

    def over(self, inherited: Allocation) -> Allocation:
        """Return the inherited curve with these keys laid over it, and unchecked."""
        return inherited.model_copy(update=self.model_dump(exclude_none=True))


_VARIANCE_MEANING = (
    "between people; 0 makes it the same for all; `random_effects_variance` if left out"
)


class TermPrior(Input):
    """The normal prior of a term's weight, and how much that weight differs between people."""

    mean: Number
    sd: Positive
    random_effect_variance: Annotated[
        Variance | None, Field(exclude_if=lambda variance: variance is None)
    ] = key(None, _VARIANCE_MEANING, since=2)
    weak: Annotated[bool, Field(exclude_if=lambda is_weak: not is_weak)] = key(
        False, "set by the service, where it chose the prior", since=3
    )


class DosagePrior(TermPrior):
    """The prior of δ, the weight of the dosage, where a message's delayed cost is learned."""

    mean: Number = key(0.0, "its mean")
    sd: Positive = key(0.3, "its standard deviation")
    random_effect_variance: Variance | None = key(None, f"its variance {_VARIANCE_MEANING}")


class Wear(Input):
    """Settings for learning how messages wear off.

    The priors are in standard deviations of the noise.
    """

    window: Annotated[int, Field(ge=2, le=MAX_WINDOW), WHOLE, Needed(gt=0)] = key(
        28, "the points that the slow dosage averages"
    )
    decay: Annotated[float, Field(ge=SMALL, le=1), Needed(gt=0)] = key(
        0.93, "each point in the slow dosage weighs this many times the next"
    )
    mean: Number = key(
        -0.2, "the prior mean of how much a message at every point changes a message's effect, in σ"
    )
    sd: Positive = key(1.0, "that prior's standard deviation, in σ")
    dosage_sd: Positive = key(
        0.5, "the prior sd of the effect on the reward of the dosage, and of the slow dosage, in σ"
    )
    caution: NonNegative = key(
        1.5, "it multiplies the cost of weaker later messages, for harm that rewards do not show"
    )

    def words(self) -> str:
        """Describe these settings for staff."""
        return (
            f"It learns whether the messages of the last {self.window} points lower the reward, or "
            f"weaken the next message. It counts such weakening {plain(self.caution)} times."
        )


class Budget(Input):
    """A number of messages a day, which the `budget` policy spreads over the day's points."""

    messages_per_day: Annotated[float, Field(ge=0.01, le=MOST_EVENTS)] = key(
        ..., "the average number of messages a day to aim at"
    )
    expected_points: Annotated[float, Field(ge=1, le=MOST_EVENTS)] = key(
        ..., "a day's available points, until a participant has days of their own"
    )
    lower: Probability = key(0.005, "the lowest probability")
    upper: Probability = key(0.995, "the highest probability")
    split_at: Annotated[list[ClockTime], Field(max_length=23)] = key(
        list,
        "for events: local times that cut the day into blocks, each with an equal part of the "
        "messages and of the expected points",
        since=4,
        stored_if_empty=False,
    )

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse a budget whose `lower` is not below its `upper`, or that has an empty block."""
        if self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        if len(set(self.split_at)) < len(self.split_at):
            raise ValueError("split_at: give each time once")
        return self

    @property
    def block_count(self) -> int:
        """The number of blocks in a day. A day that is not split is one block."""
        return len(self.split_at) + 1

    @property
    def messages_per_block(self) -> float:
        """The average number of messages that each block aims at."""
        return self.messages_per_day / self.block_count

    def __str__(self) -> str:
        blocks = f", in equal parts for the blocks that are split at {plain(self.split_at)}"
        return (
            f"{plain(self.messages_per_day)} messages a day, over about "
            f"{plain(self.expected_points)} points, each at {plain(100 * self.lower)}% to "
            f"{plain(100 * self.upper)}%{blocks if self.split_at else ''}"
        )


class WarmUp(Input):
    """A first period in which messages have a fixed probability, whatever the policy."""

    days: Annotated[int, Field(ge=0, le=MAX_DAYS), WHOLE] = key(
        0, "the warm-up covers this many of each participant's first days"
    )
    participants: Annotated[int, Field(ge=0, le=10**9), WHOLE] = key(
        0, "it also covers everyone, until the policy has learned from this many participants"
    )
    probability: Probability = key(0.5, "the probability of a message during the warm-up")

    @model_validator(mode="after")
    def _check_length(self) -> Self:
        """Refuse a warm-up that gives neither `days` nor `participants`."""
        if not self.model_fields_set & {"days", "participants"}:
            raise ValueError("give days, participants or both")
        return self

    def words(self, learns: bool) -> str:
        """Describe the warm-up for staff, or return "" if it never applies.

        `participants` counts only in a study that learns.
        """
        periods = []
        if self.days:
            periods.append(filled("in each participant's first {} days", self.days))
        if self.participants and learns:
            periods.append(f"until the policy has learned from {self.participants:,} people")
        if not periods:
            return ""
        return f"The probability is {share(self.probability)} {', and '.join(periods)}."
