"""Values and names, as a person would write them."""

import re

import numpy as np


def share(part: float | None, whole: float = 1, digits: int = 0) -> str:
    """Write `part / whole` as a percentage, or as a dash if there is no such ratio."""
    return "–" if part is None or not whole else f"{part / whole:.{digits}%}"


def plain(value: object) -> str:
    """Write a value of a report or a protocol as a person would, with no quotes or exponent."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return ", ".join(f"{words(name)} {plain(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list):
        return ", ".join(map(plain, value)) or "none"
    if isinstance(value, int | float):
        return np.format_float_positional(value, 8, fractional=False, trim="-")
    return "not given" if value in (None, "NA") else str(value)


def filled(template: str, value: object) -> str:
    """Put a value in the place of `{}`. After a 1, the plural that follows loses its s."""
    if value == 1:
        template = re.sub(r"(?<=\{\} )(\w+)s\b", r"\1", template)
    return template.format(plain(value))


def brief(values: object) -> str:
    """Write a report or outcomes for a glance: numbers to four digits, and no empty tables."""
    if isinstance(values, dict):
        named = (f"{words(name)} {brief(value)}" for name, value in values.items() if value != {})
        return ", ".join(named) or "no values"
    return rounded(values, 4) if isinstance(values, float) else plain(values)


def rounded(value: float, digits: int = 3) -> str:
    """Write a number to so many significant digits, with all its whole digits and no exponent."""
    if abs(value) >= 10**digits:
        return f"{value:.0f}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def words(name: str) -> str:
    """Write a name with spaces in place of its underscores."""
    return name.replace("_", " ")
