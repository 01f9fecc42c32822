"""The power to find a difference between two arms, with the person as the unit."""

from bisect import bisect_left
from itertools import combinations
from typing import Any

from app.trial.errors import Invalid
from app.trial.protocol.overlay_checks import whole_shares
from app.trial.protocol.protocol import Protocol
from simulator.power.closed_form import MAX_PARTICIPANTS, power_of


def pair_power(effect: float, first: float, second: float, alpha: float) -> float:
    """Of Welch's t test, with so many people in the two arms, who vary alike."""
    variance = 1 / first + 1 / second
    freedom = variance**2 / sum(1 / (size**2 * (size - 1)) for size in (first, second))
    return power_of(effect**2 / variance, 1, freedom, alpha)


def size_arms(
    protocol: Protocol, effect: float, alpha: float, target: float, participants: int | None
) -> tuple[dict[str, Any], list[str]]:
    """Figures and sentences. The size is the first in whole shares that serves every pair."""
    if not (shares := whole_shares(protocol)):
        raise Invalid("invalid_input", "--arms: the protocol has none")
    block = sum(shares.values())
    fewest = -(-2 // min(shares.values())) * block

    def sizes(total: int) -> dict[str, float]:
        return {name: total * share / block for name, share in shares.items()}

    def powers(total: int) -> dict[tuple[str, str], float]:
        own, pairs = sizes(total), combinations(shares, 2)
        return {(a, b): pair_power(effect, own[a], own[b], alpha) for a, b in pairs}

    if participants is None:
        totals = range(fewest, MAX_PARTICIPANTS + 1, block)
        at = bisect_left(totals, target, key=lambda total: min(powers(total).values()))
        if at == len(totals):
            raise Invalid("invalid_input", "no number of participants finds so small a difference")
        participants = totals[at]
    elif participants < fewest:
        raise Invalid("invalid_input", f"--participants: the analysis needs {fewest} or more")
    found, split = powers(participants), sizes(participants)
    figures = {
        "participants": participants,
        "power": min(found.values()),
        "arms": split,
        "differences": [{"arm": b, "versus": a, "power": own} for (a, b), own in found.items()],
    }
    return figures, [
        f"Closed form, for a difference of {effect:g} standard deviations of people's mean "
        f"outcomes: Welch's two-sided t test at {alpha:g} for each pair of arms. It allows for "
        "neither drop-out nor several comparisons.",
        f"{participants:,} participants: "
        + ", ".join(f"{size:,.6g} in {name}" for name, size in split.items())
        + ".",
        *(f"{b} against {a}: {own:.1%} power." for (a, b), own in found.items()),
    ]
