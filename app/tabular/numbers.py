"""Reading numbers with a decimal point or a decimal comma, and any usual grouping of thousands."""

import math
import re
from collections.abc import Iterable
from typing import Literal

DecimalMark = Literal["point", "comma"]

_SIGNS = str.maketrans("−–", "--")
YES_OR_NO = dict.fromkeys(("true", "yes", "y", "checked"), 1.0)
YES_OR_NO |= dict.fromkeys(("false", "no", "n", "unchecked"), 0.0)


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this decimal mark and this thousands mark.

    Its groups are the sign, the whole part, the fraction, the exponent and a percent sign.
    """
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '’\u00a0\u202f][0-9]{{3}})+"
    return re.compile(
        rf"([-+]?)(?=[{mark}]?[0-9])({whole})?(?:[{mark}]([0-9]*))?(?:[eE]([-+]?[0-9]{{1,4}}))?\s?(%?)"
    )


_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {
    "point": _pattern(".", ","),
    "comma": _pattern(",", "."),
}


def read_number(text: str, mark: DecimalMark) -> float | None:
    """Return the finite number that the text spells, or None. Yes and no are 1 and 0."""
    if text.isascii() and text.isdigit() and len(text) < 16:
        return float(text)
    match = _PATTERNS[mark].fullmatch(text.translate(_SIGNS))
    if not match:
        return YES_OR_NO.get(text.lower())
    sign, whole, fraction, exponent, percent = match.groups("")
    digits = re.sub("[^0-9]", "", whole)
    value = float(f"{sign}{digits}.{fraction}0e{int(exponent or 0) - 2 * len(percent)}")
    return value if math.isfinite(value) else None


def settle_mark(texts: Iterable[str]) -> DecimalMark | None:
    """Return the decimal mark that fits more of the texts, or None on a tie (1,234 fits both)."""
    lead_of_point = 0
    for text in set(texts):
        if "." in text or "," in text:
            fits_point, fits_comma = (read_number(text, mark) is not None for mark in _PATTERNS)
            lead_of_point += fits_point - fits_comma
    if lead_of_point == 0:
        return None
    return "point" if lead_of_point > 0 else "comma"
