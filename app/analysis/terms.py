"""Controls and moderators as users write them: `a,b`, `a:b`, `a*b`, `C(a)`.

A formula library codes the categories and their products. It would run a formula as Python, so it
is given only names that we make up.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.tabular.problems import quoted
from app.trial.errors import Invalid

Values = NDArray[Any]  # numbers, or categories as objects

_MAX_COLUMNS = 200
_USUAL_CODES = frozenset(range(10))
_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\((.+)\)")


class Variable(NamedTuple):
    """A column that a term names."""

    heading: str
    as_category: bool = False  # written as C(heading), so its numbers are categories too


class Headings(Protocol):
    """The columns that a term may name."""

    def has(self, heading: str) -> bool:
        """Whether some column has this heading, whatever its case, spacing and punctuation."""

    def has_exactly(self, heading: str) -> bool:
        """Whether some column has this heading just as it is written."""


def is_nan(values: Values) -> NDArray[np.bool_]:
    """Return where the values are missing. Unlike `np.isnan`, this takes categories too."""
    return np.asarray(values != values)


class Formula:
    """A sum of terms. Within a term, `:` multiplies, and `*` also adds the parts alone."""

    def __init__(self, written: Sequence[str], header: Headings) -> None:
        pieces = [piece for text in written for piece in listed_names(text, header)]
        self._terms = [term for piece in pieces for term in _parse_terms(piece, header)]
        parts = (part for term in self._terms for part in term)
        self.variables = list(dict.fromkeys(part for part in parts if isinstance(part, Variable)))
        self._levels: dict[Variable, list[Any]] = {}
        self.most_columns = 0  # a bound on the design's width, once the levels are known

    def learn_levels(self, values: Mapping[Variable, Values]) -> None:
        """Record each category's levels, and refuse a constant one or a term with too many.

        The levels are in sorted order, as in R. The first is the reference.
        """
        for variable in self.variables:
            if values[variable].dtype == object:
                levels = sorted(set(values[variable]))
                self._levels[variable] = levels
                if len(levels) == 1:
                    raise _not_estimable(variable.heading, "is constant")
        self.most_columns = 0
        for term in self._terms:
            variables = [part for part in term if isinstance(part, Variable)]
            # A number counts twice, since `*` gives columns with it and without it.
            sizes = [len(self._levels[part]) if part in self._levels else 2 for part in variables]
            self.most_columns += math.prod(sizes) - 1
            if math.prod(sizes) > _MAX_COLUMNS:
                raise _not_estimable(
                    ":".join(part.heading for part in variables), "has too many categories"
                )

    def columns(self, values: Mapping[Variable, Values]) -> dict[str, Array]:
        """Return the design's columns by name, without the intercept. Call `learn_levels` first."""
        if not self._terms:
            return {}
        import pandas as pd  # these two are slow to load
        from formulaic import model_matrix

        text, by_name = self._with_made_up_names()
        frame = pd.DataFrame(
            {
                name: self._as_formula_column(variable, values[variable])
                for name, variable in by_name.items()
            }
        )

        def as_written(match: re.Match[str]) -> str:
            """Turn a made-up name and a level's code back into the heading and the level."""
            variable = by_name[match[1]]
            level = _level_as_text(self._levels[variable][int(match[2])]) if match[2] else None
            return variable.heading + ("" if level is None else f"[{level}]")

        with np.errstate(all="ignore"):  # too large a product is refused later
            matrix = model_matrix(text, frame, context={}, na_action="ignore")
        return {
            re.sub(r"(v[0-9_]+)(?:\[(?:T\.)?([0-9]+)\])?", as_written, name): column.to_numpy(float)
            for name, column in list(matrix.items())[1:]
        }

    def design_along(
        self, values: Mapping[Variable, Values], along: Variable
    ) -> tuple[Values, Array]:
        """Return a grid over one variable's values, and a row of the design for each of them.

        The other variables are held at their means, or at their commonest categories.
        """
        levels = self._levels.get(along)
        if levels:
            grid = np.array(levels, object)
        else:
            grid = np.linspace(values[along].min(), values[along].max(), 50)
        typical: dict[Variable, Values] = {}
        for variable in self.variables:
            if variable in self._levels:
                [(commonest, _)] = Counter(values[variable]).most_common(1)
                typical[variable] = np.full(len(grid), commonest, object)
            else:
                typical[variable] = np.full(len(grid), values[variable].mean())
        design = [np.ones(len(grid)), *self.columns(typical | {along: grid}).values()]
        shown = np.array(list(map(_level_as_text, grid))) if levels else grid
        return shown, np.column_stack(design)

    def _with_made_up_names(self) -> tuple[str, dict[str, Variable]]:
        """Return the formula's text with safe names, and the variable that each name stands for.

        A number that comes twice in a term gets two names, so that `day:day` is its square.
        """
        by_name = {}
        written = ["1"]
        for term in self._terms:
            text = ""
            for position, part in enumerate(term):
                if isinstance(part, Variable):
                    repeat = 0 if part in self._levels else term[:position].count(part)
                    name = f"v{self.variables.index(part)}_{repeat}"
                    by_name[name] = part
                    text += name
                else:
                    text += part
            written.append(text)
        return " + ".join(written), by_name

    def _as_formula_column(self, variable: Variable, values: Values) -> object:
        """Return numbers as they are, and categories as a pandas column of their levels' codes."""
        import pandas as pd

        if variable not in self._levels:
            return values
        codes = {level: code for code, level in enumerate(self._levels[variable])}
        return pd.Categorical([codes[value] for value in values], list(codes.values()))


def listed_names(text: str, header: Headings) -> list[str]:
    """Split a list at its commas, but for those within a heading."""
    parts = text.split(",")
    names = []
    while parts:
        joined = [",".join(parts[:count]).strip() for count in range(len(parts), 0, -1)]
        name = next((name for name in joined if _exact_variable(name, header)), joined[-1])
        del parts[: name.count(",") + 1]
        if name:
            names.append(name)
    return names


def _exact_variable(written: str, header: Headings) -> Variable | None:
    """Return the variable if the text is exactly a heading, or C() of one; otherwise None."""
    if written and header.has_exactly(written):
        return Variable(written)
    wrapped = _AS_CATEGORY.fullmatch(written)
    if wrapped and header.has_exactly(wrapped[1]):
        return Variable(wrapped[1], as_category=True)
    return None


def _parse_terms(piece: str, header: Headings) -> list[list[Variable | str]]:
    """Split text such as `a + b:c` into terms, each a list of variables and their operators.

    A heading that itself holds an operator stays one variable.
    """
    if variable := _exact_variable(piece, header):
        return [[variable]]
    terms: list[list[Variable | str]] = []
    for written in piece.removeprefix("~").split("+"):
        parts = re.split("([:*])", written.strip())
        if parts != ["1"]:  # the intercept is always there
            terms.append(
                [part if part in (":", "*") else _parse_variable(part, header) for part in parts]
            )
    variables = [part for term in terms for part in term if isinstance(part, Variable)]
    all_are_columns = all(header.has(variable.heading) for variable in variables)
    return [[Variable(piece)]] if not all_are_columns and header.has(piece) else terms


def _parse_variable(written: str, header: Headings) -> Variable:
    """Read one operand of a term, such as `age` or `C(site)`. Refuse an empty one."""
    name = written.strip()
    if not name:
        raise Invalid("invalid_input", "a term must name a column on each side of +, : and *")
    wrapped = None if header.has_exactly(name) else _AS_CATEGORY.fullmatch(name)
    return Variable(wrapped[1].strip(), as_category=True) if wrapped else Variable(name)


def _level_as_text(level: object) -> str:
    """Return a category as text, with no needless decimals if it is a number."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _not_estimable(term: str, cause: str) -> Invalid:
    """Build the refusal of a term that cannot be estimated, for this cause."""
    return Invalid("not_estimable", f"in the usable rows, the term {term!r} {cause}")


def spelling_warnings(heading: str, categories: Iterable[str]) -> list[str]:
    """Warn of categories that differ only in case, in Unicode form, or in a final `.` or `.0`."""
    first_spellings: dict[str, str] = {}
    warnings = []
    for text in sorted(categories):
        loosely = re.sub(r"[.,]+0*$", "", normalize("NFKC", text).casefold())
        first = first_spellings.setdefault(loosely, text)
        if first != text:
            warnings.append(f"{heading}: {quoted(first)} and {quoted(text)} are two categories.")
    return warnings


def code_warnings(heading: str, values: Values) -> list[str]:
    """Warn of a few small whole numbers that were taken for a measurement, and may be codes."""
    if values.dtype == object:
        return []
    known = values[np.isfinite(values)].tolist()
    distinct = set(known)
    if not (distinct <= _USUAL_CODES and 2 < len(distinct) <= len(known) / 2):
        return []
    return [
        f"{heading} has only whole numbers from {min(distinct):g} to {max(distinct):g}, and was "
        f"taken for a measurement. If they are codes for categories, write C({heading})."
    ]
