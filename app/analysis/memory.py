"""Refusing an analysis at its start, if the machine's memory would run out before its end."""

import psutil

from app.trial.errors import Invalid

_NOT_WORTH_CHECKING = 200e6  # bytes


def check_memory(needed_bytes: float, work: str, advice: str) -> None:
    """Refuse the `work` if it needs more memory than is free, and say what to do instead."""
    if needed_bytes < _NOT_WORTH_CHECKING:
        return
    free = psutil.virtual_memory().available
    if needed_bytes > free:
        raise Invalid(
            "too_large",
            f"{work} needs about {needed_bytes / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB "
            f"is free; use a machine with more, or {advice}",
        )


def check_design_fits(rows: int, people: int, terms: int) -> None:
    """Refuse a regression whose copies of its design, and matrices by person, would not fit."""
    check_memory(
        8 * (8 * rows * terms + 4 * people * terms**2),
        f"fitting {terms:,} terms to {rows:,} rows",
        "give fewer controls, moderators or strata",
    )
