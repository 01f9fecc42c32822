"""What `--effect` is measured in, and which test of `analyze` is sized."""

import math
from typing import Literal, NamedTuple

import numpy as np

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

Test = Literal["difference", "relative risk"]


class Contrast(NamedTuple):
    """What the test estimates on each day, and one outcome's variance on that scale."""

    effects: Array
    variance_with_message: Array
    variance_without_message: Array


class EffectUnits(NamedTuple):
    """The scale of `--effect`: sds of the reward, or a change in the chance of a yes."""

    assumption: str  # sentences that tell the user so
    base_rate: float | None = None  # the chance of a yes without a message; None for sds
    test: Test = "difference"

    def reward_sd(self, effect: float) -> float:
        """Return the reward's sd in the units of `--effect`, if half the points have a message."""
        if self.base_rate is None:
            return 1.0
        overall_rate = self.base_rate + effect / 2
        return math.sqrt(overall_rate * (1 - overall_rate))

    def contrast(self, effects: Array) -> Contrast:
        """Put these effects on the test's scale. Refuse any that gives an impossible chance."""
        if self.base_rate is None:
            return Contrast(effects, np.ones_like(effects), np.ones_like(effects))
        rate_without = np.full_like(effects, self.base_rate)
        rate_with = self.base_rate + effects
        is_high_enough = rate_with > 0 if self.test == "relative risk" else rate_with >= 0
        if not (is_high_enough & (rate_with <= 1)).all():
            raise Invalid("invalid_input", "--effect: on some day, a yes would have no such chance")
        if self.test == "difference":
            return Contrast(effects, rate_with * (1 - rate_with), rate_without * (1 - rate_without))
        return Contrast(np.log(rate_with / rate_without), 1 / rate_with - 1, 1 / rate_without - 1)

    def test_in_words(self) -> str:
        """Return the name of the test, with the command that performs it."""
        if self.test == "relative risk":
            return "the test of the relative risk, as in `analyze --relative-risk`"
        return "the test of the difference, as in `analyze`"


def effect_units(
    protocol: Protocol, effect: float, base_rate: float | None, standardised: bool, test: Test
) -> EffectUnits:
    """Return the units that `--effect` has for this reward, and refuse options that do not fit."""
    if standardised or not protocol.has_yes_or_no_reward:
        if base_rate is not None:
            raise Invalid("invalid_input", "--base-rate: it is only for a reward from 0 to 1")
        if test == "relative risk":
            cause = "it is only for a reward from 0 to 1, and not with --standardised"
            raise Invalid("invalid_input", f"--relative-risk: {cause}")
        return EffectUnits(
            f"The reward is taken as a number from {protocol.reward}, and a message as changing it "
            f"by {effect:g} of its standard deviation."
        )
    source = "--base-rate"
    if base_rate is None:
        prior = protocol.baseline.get("intercept")
        base_rate = prior.mean if prior else 0.5
        source = "the protocol's prior, or --base-rate"
    if not (0 < base_rate < 1 and 0 <= base_rate + effect <= 1):
        raise Invalid(
            "invalid_input",
            f"--effect: the reward is yes or no, and its chance cannot go from {base_rate:g} "
            f"({source}) to {base_rate + effect:g}; for an effect in sds, add --standardised",
        )
    advice = "leave out" if test == "relative risk" else "add"
    assumption = (
        f"The reward runs from 0 to 1, so it is taken as yes or no. A message changes its chance "
        f"from {base_rate:.1%} ({source}) to {base_rate + effect:.1%}. For an effect in standard "
        "deviations, add --standardised. The difference and the relative risk can need quite "
        f"different numbers: to size the other, {advice} --relative-risk. Where a yes is rare, "
        "the closed form can be off by some points: check it with --simulate."
    )
    return EffectUnits(assumption, base_rate, test)
