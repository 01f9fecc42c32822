"""Finding numbers that probably stand for a missing value, such as -99 among scores of 0 to 10."""

import re
from itertools import product

import numpy as np
from numpy.typing import NDArray

_CODE = re.compile(r"-?(9+[6-9]|9|8{2,}|7{2,})|-[1-9]")
_MOST_ON_A_SIDE = 4  # distinct far values at each end of the range
# A far value's gap to the other values, as a multiple of their range.
_FAR = 3.0
_FAR_FOR_A_CODE = 0.5
_SPIKE = 10  # a spike is so many times as common as any neighbour, and in so many rows at least
_NEAR = 10  # so many distinct values on each side are a value's neighbours


def far_values_note(heading: str, values: NDArray[np.float64]) -> list[str]:
    """Return a note on the column's values that look like codes for missing, or an empty list."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    far = sorted({*_outliers(distinct), *_spikes(distinct, counts)})
    if not far:
        return []
    rest = np.delete(distinct, far)
    listing = " and ".join(
        f"{distinct[index]:g} in {counts[index]:,} {'rows' if counts[index] > 1 else 'row'}"
        for index in far
    )
    options = " ".join(f"--missing {distinct[index]:g}" for index in far)
    return [
        f"{heading} is {listing}, and otherwise from {rest.min():g} to {rest.max():g}. That was "
        f"taken for a real value. If it stands for a missing one, add {options}."
    ]


def _outliers(distinct: NDArray[np.float64]) -> list[int]:
    """Return the indices of as many lowest and highest values as lie far from the rest."""
    count = len(distinct)
    sides = range(_MOST_ON_A_SIDE + 1)
    for low, high in sorted(product(sides, sides), key=sum, reverse=True):
        rest = distinct[low : max(count - high, 0)]
        ends = [*range(low), *range(count - high, count)]
        if len(rest) >= 2 and all(_is_far(distinct[index], rest) for index in ends):
            return ends
    return []


def _is_far(value: float, rest: NDArray[np.float64]) -> bool:
    """Whether a value lies far outside the sorted `rest`. A usual code needs a smaller gap."""
    gap = max(rest[0] - value, value - rest[-1])
    width = rest[-1] - rest[0]
    if not _looks_like_a_code(value):
        return bool(len(rest) > _MOST_ON_A_SIDE and gap > _FAR * width)
    # Among counts, a negative code stands out however wide the rest is. -1, 0, 1 is a scale.
    among_counts = value < 0 <= rest[0] and len(rest) > _MOST_ON_A_SIDE
    return bool(among_counts or gap > max(_FAR_FOR_A_CODE * width, 1))


def _spikes(distinct: NDArray[np.float64], counts: NDArray[np.intp]) -> list[int]:
    """Return the indices of codes that are far commoner than their neighbours, as 999 in steps."""
    return [
        index
        for index in np.flatnonzero(counts >= _SPIKE).tolist()
        if len(distinct) > 2 * _NEAR
        and abs(distinct[index]) > _NEAR
        and _looks_like_a_code(distinct[index])
        and counts[index] >= _SPIKE * np.sort(counts[max(index - _NEAR, 0) : index + _NEAR + 1])[-2]
    ]


def _looks_like_a_code(value: float) -> bool:
    """Whether a number is a usual code for a missing value, such as -9, 99, 888 or 997."""
    return bool(_CODE.fullmatch(f"{value:.15g}"))
