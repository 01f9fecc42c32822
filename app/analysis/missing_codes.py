"""Advice on a word among numbers, such as UNK, which may stand for a missing value."""

import re
import shlex

from app.tabular.problems import BadTable
from app.tabular.table import Table

_WORD = re.compile(r"'([^\d'\\…]+)' is not a number")
_MOST_WORDS = 3  # with more, the column is not one of numbers


def with_missing_advice(refusal: BadTable) -> str:
    """Return a refusal's message, with the option that would read its stray words as missing."""
    matches = (_WORD.match(problem.cause) for problem in refusal.problems)
    words = dict.fromkeys(match[1] for match in matches if match)
    if not 0 < len(words) <= _MOST_WORDS:
        return refusal.detail
    options = " ".join(f"--missing {shlex.quote(word)}" for word in words)
    return f"{refusal.detail}; if that stands for a missing value, add {options}"


def raise_with_missing_advice(table: Table) -> None:
    """Refuse a table that has problems, with that advice."""
    try:
        table.raise_problems()
    except BadTable as refusal:
        raise BadTable(with_missing_advice(refusal), refusal.problems) from None
