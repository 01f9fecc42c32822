"""Controls and moderators as users write them: `a,b`, `a:b`, `a*b`, `C(a)`.

A formula library codes the categories and their products. It would run a formula as Python, so it
is given only names that we make up.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.tabular.header import Header
from app.tabular.problems import quoted
from app.trial.errors import Invalid

Values = NDArray[Any]  # numbers, or categories as objects

_MAX_COLUMNS = 200
_AS_CATEGORY = re.compile(r"(?:C|factor|as\.factor)\((.+)\)")


class Variable(NamedTuple):
    heading: str
    as_category: bool = False  # though its values may be numbers


class Formula:
    """A sum of terms. Within a term, `:` multiplies, and `*` also adds the parts alone."""

    def __init__(self, written: Sequence[str], header: Header) -> None:
        pieces = [piece for text in written for piece in listed_names(text, header)]
        self._terms = [term for piece in pieces for term in _terms(piece, header)]
        parts = (part for term in self._terms for part in term)
        self.variables = list(dict.fromkeys(p for p in parts if isinstance(p, Variable)))
        self._levels: dict[Variable, list[Any]] = {}

    def learn_levels(self, values: Mapping[Variable, Values]) -> None:
        """In sorted order, as in R. The first is the reference."""
        for variable in self.variables:
            if values[variable].dtype == object:
                self._levels[variable] = levels = sorted(set(values[variable]))
                if len(levels) == 1:
                    raise _refusal(variable.heading, "is constant")
        for term in self._terms:
            own = [part for part in term if isinstance(part, Variable)]
            if math.prod(len(self._levels.get(part, "..")) for part in own) > _MAX_COLUMNS:
                raise _refusal(":".join(part.heading for part in own), "has too many categories")

    def columns(self, values: Mapping[Variable, Values]) -> dict[str, Array]:
        """By name, without the intercept."""
        if not self._terms:
            return {}
        import pandas as pd  # these two are slow to load
        from formulaic import model_matrix

        text, named = self._with_made_up_names()
        frame = pd.DataFrame({name: self._coded(v, values[v]) for name, v in named.items()})

        def as_written(found: re.Match[str]) -> str:
            variable = named[found[1]]
            level = _shown(self._levels[variable][int(found[2])]) if found[2] else None
            return variable.heading + ("" if level is None else f"[{level}]")

        with np.errstate(all="ignore"):  # too large a product is refused later
            matrix = model_matrix(text, frame, context={}, na_action="ignore")
        return {
            re.sub(r"(v[0-9_]+)(?:\[(?:T\.)?([0-9]+)\])?", as_written, name): column.to_numpy(float)
            for name, column in list(matrix.items())[1:]
        }

    def settings(self, values: Mapping[Variable, Values], along: Variable) -> tuple[Values, Array]:
        """A variable's range, and a row of the design for each value, with the others typical."""
        own, levels = values[along], self._levels.get(along)
        grid = np.array(levels, object) if levels else np.linspace(own.min(), own.max(), 50)
        typical = {
            v: np.full(len(grid), Counter(values[v]).most_common(1)[0][0], object)
            if v in self._levels
            else np.full(len(grid), values[v].mean())
            for v in self.variables
        }
        design = [np.ones(len(grid)), *self.columns(typical | {along: grid}).values()]
        return np.array(list(map(_shown, grid))) if levels else grid, np.column_stack(design)

    def _with_made_up_names(self) -> tuple[str, dict[str, Variable]]:
        """A number that comes twice in a term gets two names, so that `day:day` is its square."""
        named, written = {}, ["1"]
        for term in self._terms:
            text = ""
            for at, part in enumerate(term):
                if isinstance(part, Variable):
                    repeat = 0 if part in self._levels else term[:at].count(part)
                    name = f"v{self.variables.index(part)}_{repeat}"
                    named[name] = part
                text += name if isinstance(part, Variable) else part
            written.append(text)
        return " + ".join(written), named

    def _coded(self, variable: Variable, values: Values) -> object:
        import pandas as pd

        if variable not in self._levels:
            return values
        codes = {level: code for code, level in enumerate(self._levels[variable])}
        return pd.Categorical([codes[value] for value in values], list(codes.values()))


def listed_names(text: str, header: Header) -> list[str]:
    """Split a list at its commas, but for those within a heading."""
    parts, names = text.split(","), []
    while parts:
        joined = [",".join(parts[:count]).strip() for count in range(len(parts), 0, -1)]
        name = next((name for name in joined if _exact_variable(name, header)), joined[-1])
        del parts[: name.count(",") + 1]
        names += [name] if name else []
    return names


def _exact_variable(written: str, header: Header) -> Variable | None:
    """If this is exactly a heading, or C() of one."""
    if written and written in header.cells:
        return Variable(written)
    wrapped = _AS_CATEGORY.fullmatch(written)
    return (
        Variable(wrapped[1], as_category=True) if wrapped and wrapped[1] in header.cells else None
    )


def _terms(piece: str, header: Header) -> list[list[Variable | str]]:
    """Each is variables with operators between them. A heading may itself hold an operator."""
    if variable := _exact_variable(piece, header):
        return [[variable]]
    terms = [
        [part if part in (":", "*") else _variable(part, header) for part in parts]
        for term in piece.removeprefix("~").split("+")
        if (parts := re.split("([:*])", term.strip())) != ["1"]
    ]
    known = all(header.has(p.heading) for term in terms for p in term if isinstance(p, Variable))
    return [[Variable(piece)]] if not known and header.has(piece) else terms


def _variable(written: str, header: Header) -> Variable:
    name = written.strip()
    if not name:
        raise Invalid("invalid_input", "a term must name a column on each side of +, : and *")
    wrapped = None if name in header.cells else _AS_CATEGORY.fullmatch(name)
    return Variable(wrapped[1].strip(), as_category=True) if wrapped else Variable(name)


def _shown(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _refusal(term: str, cause: str) -> Invalid:
    return Invalid("not_estimable", f"in the usable rows, the term {term!r} {cause}")


def spelling_warnings(heading: str, categories: Iterable[str]) -> list[str]:
    spellings: dict[str, str] = {}
    return [
        f"{heading}: {quoted(first)} and {quoted(text)} are two categories."
        for text in sorted(categories)
        if (first := spellings.setdefault(text.casefold().rstrip("."), text)) != text
    ]
