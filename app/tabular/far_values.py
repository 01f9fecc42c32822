"""Numbers that are probably codes for a missing value, such as -99 among scores of 0 to 10."""

import re
from itertools import product

import numpy as np
from numpy.typing import NDArray

_CODE = re.compile(r"-?(9+[6-9]|9|8{2,}|7{2,})|-[1-9]")
_MOST_ON_A_SIDE = 4
_FAR, _FAR_FOR_A_CODE = 3.0, 0.5  # in widths of the rest
_SPIKE = 10  # times as common as any value near it, and so many rows at least
_NEAR = 10  # distinct values on each side


def far_values_note(heading: str, values: NDArray[np.float64]) -> list[str]:
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    far = sorted({*_at_the_ends(distinct), *_spikes(distinct, counts)})
    if not far:
        return []
    rest = np.delete(distinct, far)
    named = " and ".join(
        f"{distinct[at]:g} in {counts[at]:,} row{'s' * int(counts[at] > 1)}" for at in far
    )
    options = " ".join(f"--missing {distinct[at]:g}" for at in far)
    return [
        f"{heading} is {named}, and otherwise from {rest.min():g} to {rest.max():g}. That was "
        f"taken for a real value. If it stands for a missing one, add {options}."
    ]


def _at_the_ends(distinct: NDArray[np.float64]) -> list[int]:
    """The places of as many of the lowest and highest values as lie far from the rest."""
    count, sides = len(distinct), range(_MOST_ON_A_SIDE + 1)
    for low, high in sorted(product(sides, sides), key=sum, reverse=True):
        rest = distinct[low : max(count - high, 0)]
        ends = [*range(low), *range(count - high, count)]
        if len(rest) >= 2 and all(_is_far(distinct[at], rest) for at in ends):
            return ends
    return []


def _is_far(value: float, rest: NDArray[np.float64]) -> bool:
    gap, width = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    if not _looks_like_a_code(value):
        return bool(len(rest) > _MOST_ON_A_SIDE and gap > _FAR * width)
    # Among counts, a negative code stands out however wide the rest is. -1, 0, 1 is a scale.
    among_counts = value < 0 <= rest[0] and len(rest) > _MOST_ON_A_SIDE
    return bool(among_counts or gap > max(_FAR_FOR_A_CODE * width, 1))


def _spikes(distinct: NDArray[np.float64], counts: NDArray[np.intp]) -> list[int]:
    """Codes that lie among the real values, such as 999 among steps."""
    return [
        at
        for at in np.flatnonzero(counts >= _SPIKE).tolist()
        if len(distinct) > 2 * _NEAR
        and abs(distinct[at]) > _NEAR
        and _looks_like_a_code(distinct[at])
        and counts[at] >= _SPIKE * np.sort(counts[max(at - _NEAR, 0) : at + _NEAR + 1])[-2]
    ]


def _looks_like_a_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))
