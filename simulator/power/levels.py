"""The power to tell each of a factor's levels from its first."""

from bisect import bisect_left
from typing import Any

from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.power.closed_form import MAX_PARTICIPANTS, power_of


def size_levels(
    protocol: Protocol,
    name: str,
    effect: float,
    availability: float,
    control_terms: int,
    alpha: float,
    target: float,
    participants: int | None,
) -> tuple[dict[str, Any], list[str]]:
    """Figures and sentences, for the rarest level, at the lowest probabilities that can occur."""
    if (factor := protocol.factors.get(name)) is None or len(factor.chances) < 2:
        known = ", ".join(n for n, own in protocol.factors.items() if len(own.chances) > 1)
        raise Invalid(
            "invalid_input", f"--factor: those with levels to compare are: {known or 'none'}"
        )
    first, *others = factor.chances.values()
    sending = protocol.allocation.lower if protocol.learns_sending else protocol.fixed_probability
    information = protocol.last_index * availability * sending / (1 / first + 1 / min(others))
    terms, floor = control_terms + len(others), factor.exploration if factor.learned else 1.0

    def power(size: int, part: float) -> float:
        return power_of(size * information * part * effect**2, 1, size - terms, alpha)

    def size(part: float) -> int:
        sizes = range(terms + 1, MAX_PARTICIPANTS + 1)
        if (at := bisect_left(sizes, target, key=lambda own: power(own, part))) == len(sizes):
            raise Invalid("invalid_input", "no number of participants finds that difference")
        return sizes[at]

    if participants is not None and participants <= terms:
        raise Invalid("invalid_input", f"--participants: the analysis needs {terms + 1} or more")
    most, fewest = participants or size(floor), participants or size(1.0)
    figures: dict[str, Any] = {"participants": most, "power": power(most, floor)}
    sentences = [
        f"Closed form, for a standardised difference of {effect:g} between a level of {name} and "
        f"its first, the same for everyone: {protocol.last_index:,} decision points, availability "
        f"{availability:.3g}, a message at {sending:.0%} of those, a two-sided test at {alpha:g}.",
        f"{most:,} participants give {power(most, floor):.1%} power.",
    ]
    if floor < 1:
        figures["range"] = {
            "participants": [fewest, most],
            "power": [power(fewest, 1.0), power(most, floor)],
        }
        sentences.append(
            "That is where learning leaves both levels only their exploration. Drawn by the "
            f"shares, {fewest:,} would give {power(fewest, 1.0):.1%}."
        )
    return figures, sentences
