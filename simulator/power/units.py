"""What `--effect` is measured in. For a yes-or-no reward, that is a difference in its chance."""

import math
from typing import NamedTuple

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol


class Units(NamedTuple):
    sd: float  # of the reward, in the units of `--effect`
    assumption: str


def units_of(
    protocol: Protocol, effect: float, base_rate: float | None, standardised: bool
) -> Units:
    if standardised or not protocol.has_yes_or_no_reward:
        if base_rate is not None:
            raise Invalid("invalid_input", "--base-rate: it is only for a reward from 0 to 1")
        return Units(
            1.0,
            f"The reward is taken as a number from {protocol.reward}, and a message as changing it "
            f"by {effect:g} of its standard deviation.",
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
    overall = without + effect / 2
    return Units(
        math.sqrt(overall * (1 - overall)),
        f"The reward runs from 0 to 1, so it is taken as yes or no. A message changes its chance "
        f"from {without:.1%} ({source}) to {without + effect:.1%}. For an effect in standard "
        "deviations, add --standardised.",
    )
