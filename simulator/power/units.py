"""What `--effect` is measured in, and which test of `analyze` is sized."""

import math
from typing import Literal, NamedTuple

import numpy as np

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

Test = Literal["difference", "relative risk"]


class Contrast(NamedTuple):
    """By day: what the test estimates, and one outcome's variance on that scale on each side."""

    effects: Array
    with_message: Array
    without_message: Array


class Units(NamedTuple):
    assumption: str
    base_rate: float | None = None  # of a yes without a message; None where effects are in sds
    test: Test = "difference"

    def sd(self, effect: float) -> float:
        """Of the reward, in the units of `--effect`."""
        if self.base_rate is None:
            return 1.0
        overall = self.base_rate + effect / 2
        return math.sqrt(overall * (1 - overall))

    def contrast(self, effects: Array) -> Contrast:
        if self.base_rate is None:
            return Contrast(effects, np.ones_like(effects), np.ones_like(effects))
        without, with_message = np.full_like(effects, self.base_rate), self.base_rate + effects
        is_allowed = with_message > 0 if self.test == "relative risk" else with_message >= 0
        if not (is_allowed & (with_message <= 1)).all():
            raise Invalid("invalid_input", "--effect: on some day, a yes would have no such chance")
        if self.test == "difference":
            return Contrast(effects, with_message * (1 - with_message), without * (1 - without))
        return Contrast(np.log(with_message / without), 1 / with_message - 1, 1 / without - 1)

    def test_in_words(self) -> str:
        if self.test == "relative risk":
            return "the test of the relative risk, as in `analyze --relative-risk`"
        return "the test of the difference, as in `analyze`"


def units_of(
    protocol: Protocol, effect: float, base_rate: float | None, standardised: bool, test: Test
) -> Units:
    if standardised or not protocol.has_yes_or_no_reward:
        if base_rate is not None:
            raise Invalid("invalid_input", "--base-rate: it is only for a reward from 0 to 1")
        if test == "relative risk":
            cause = "it is only for a reward from 0 to 1, and not with --standardised"
            raise Invalid("invalid_input", f"--relative-risk: {cause}")
        return Units(
            f"The reward is taken as a number from {protocol.reward}, and a message as changing it "
            f"by {effect:g} of its standard deviation."
        )
    prior = protocol.baseline.get("intercept")
    without = (prior.mean if prior else 0.5) if base_rate is None else base_rate
    source = "--base-rate" if base_rate is not None else "the protocol's prior, or --base-rate"
    if not (0 < without < 1 and 0 <= without + effect <= 1):
        raise Invalid(
            "invalid_input",
            f"--effect: the reward is yes or no, and its chance cannot go from {without:g} "
            f"({source}) to {without + effect:g}; for an effect in sds, add --standardised",
        )
    other = "leave out" if test == "relative risk" else "add"
    return Units(
        f"The reward runs from 0 to 1, so it is taken as yes or no. A message changes its chance "
        f"from {without:.1%} ({source}) to {without + effect:.1%}. For an effect in standard "
        "deviations, add --standardised. The difference and the relative risk can need quite "
        f"different numbers: to size the other, {other} --relative-risk. Where a yes is rare, "
        "the closed form can be off by some points: check it with --simulate.",
        without,
        test,
    )
