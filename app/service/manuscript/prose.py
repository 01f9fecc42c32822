"""Numbers, names and lists, as a journal writes them."""

import re
from collections.abc import Iterable

from app.trial.wording import plain, rounded, words

_SMALL_NUMBERS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    """Write "a", "a and b" or "a, b and c". Items that hold lists are set further apart."""
    *others, last = items
    if not others:
        return last
    outside_brackets = [re.sub(r"\(.*?\)|“.*?”", "", item) for item in (*others, last)]
    if not any(", " in item or " and " in item for item in outside_brackets):
        return f"{', '.join(others)} {conjunction} {last}"
    separator = "; " if len(others) > 1 else ", "
    return f"{separator.join(others)}{separator}{conjunction} {last}"


def quoted(name: str) -> str:
    """Write one of the protocol's names, in quotes and without its underscores."""
    return f"“{words(name)}”"


def named(kind: str, names: Iterable[str | None]) -> str:
    """Write "the “a” arm", or "the “a” and “b” arms"."""
    shown = [quoted(name) for name in names if name]
    return f"the {listed(shown)} {kind}{'s' * (len(shown) > 1)}"


def number(value: float) -> str:
    """Write one of the protocol's numbers as it was set."""
    return _typeset(plain(value))


def approximately(value: float) -> str:
    """Write a number that a preset may have worked out, to four significant digits."""
    return _typeset(rounded(value, 4))


def _typeset(figures: str) -> str:
    """Give a number a true minus sign, and commas between its thousands."""
    whole, point, fraction = figures.partition(".")
    return re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", whole).replace("-", "−") + point + fraction


def counted(count: float, noun: str) -> str:
    """Write "one day", "two days" or "84 days"."""
    if count != int(count):
        return f"{number(count)} {noun}s"
    figure = _SMALL_NUMBERS[int(count)] if count < len(_SMALL_NUMBERS) else f"{int(count):,}"
    return f"{figure} {noun}{'s' * (count != 1)}"


def every(days: int) -> str:
    """Write "every day" or "every three days"."""
    return "every day" if days == 1 else f"every {counted(days, 'day')}"


def capitalised(text: str) -> str:
    """Return the text with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def sentence(clause: str) -> str:
    """Make a sentence of a clause."""
    return capitalised(clause) + "."


def term(name: str) -> str:
    """Write one of a model's terms in quotes, with × between the states of a product."""
    return quoted(name.replace(":", " × "))
