"""A trial as a long table: which column is what, whose each row is, and what was randomised."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import Stated, TableFile, Wanted
from app.tabular.table import Table

Mask = NDArray[np.bool_]

LARGEST = 1e100  # so that squares and their sums stay finite
_LAST_POINT = 1_000_000
_MANY_ROWS = 5
_UNLIKELY = 4.0  # standard deviations


class Roles(NamedTuple):
    """Each column's heading. A default, which is an export's, stands for the usual others too."""

    id: str = "participant_id"
    outcome: str = "reward"
    action: str = "action"
    probability: str = "probability"  # or a number, for all rows
    available: str | None = None  # None: a usual heading, or else every row is available
    point: str | None = None  # None: a usual heading, or else the rows' order


_USUAL = {
    "id": (
        "id", "user_id", "user", "participant", "subject", "subject_id", "record_id", "person_id",
        "pid", "participant_number",
    ),
    "outcome": ("outcome", "proximal_outcome", "y"),
    "action": ("treatment", "intervention", "trt", "send", "a"),
    "probability": ("rand_prob", "prob", "prob_a", "randomization_probability", "propensity"),
    "available": ("avail", "availability", "is_available"),
}  # fmt: skip
_POINT_HEADINGS = ("index", "decision_point", "decision_index", "decision", "point", "time", "t")
_NUMBER, _WRITTEN_ID = "participant_number", "--id as written"


@dataclass
class LongTable:
    """The columns with a role are in `table` under their option's name, such as "--id"."""

    table: Table
    people: NDArray[np.intp]  # from 0, in the order of their first rows
    outcomes: Array  # NaN where there is none
    actions: Array
    probabilities: Array
    available: Mask
    served: dict[str, str]  # by role: its column, or what stands in for one
    warnings: list[str] = field(default_factory=list)

    def numbers(self, column: str) -> Array:
        return _numbers(self.table, column)

    def insist(self, column: str, holds: Mask, cause: str) -> None:
        _insist(self.table, column, holds, cause)

    def points(self) -> NDArray[np.intp]:
        """Each row's decision point."""
        self.served["point"] = self.table.headings.get("--point", "the order of the rows")
        if "--point" in self.table.columns:
            return self.checked_points("--point", self.whole_numbers("--point"))
        order = np.argsort(self.people, kind="stable")
        points = np.empty_like(order)
        points[order] = np.arange(len(order)) - np.searchsorted(
            self.people[order], self.people[order]
        )
        return points + 1

    def whole_numbers(self, column: str) -> NDArray[np.intp]:
        values = self.numbers(column)
        whole = (values >= 0) & (values <= _LAST_POINT) & (values == np.floor(values))
        self.insist(column, whole, "must be a whole number; is this the column for --point?")
        self.table.raise_problems()
        return values.astype(np.intp)

    def checked_points(self, column: str, points: NDArray[np.intp]) -> NDArray[np.intp]:
        first: dict[tuple[int, int], int] = {}
        for position, place in enumerate(zip(self.people.tolist(), points.tolist(), strict=True)):
            if (earlier := first.setdefault(place, position)) != position:
                cause = f"the participant has this decision point in row {self.table.rows[earlier]}"
                self.table.complain(position, column, cause)
        self.table.raise_problems()
        return points


class LongFile(TableFile):
    def __init__(self, content: bytes, roles: Roles, stated: Stated | None = None) -> None:
        self._roles, self._constant = roles, _constant(roles.probability)
        needed = ["id", "outcome", "action"] + ["probability"] * (self._constant is None)
        needed += [role for role in ("available", "point") if getattr(roles, role)]
        super().__init__(content, [self._column(role) for role in needed], stated)

    def read_long(self, required: Wanted = (), optional: Wanted = ()) -> LongTable:
        """It has noted its problems in `table`, so that the caller's can be raised with them."""
        point = next(filter(self.header.has, _POINT_HEADINGS), "index")
        others: list[Column | str] = [
            self._column("available"),
            self._column("id")._replace(name=_WRITTEN_ID),
            Column("--point", point),
            *([_NUMBER] if self._roles.id == Roles().id else []),
        ]
        table = self.read(required, [*optional, *others], untrimmed=[_WRITTEN_ID])
        served = {role: table.headings.get(f"--{role}", "") for role in _USUAL}
        served["probability"] = served["probability"] or f"{self._constant} in every row"
        served["available"] = served["available"] or "no column, so every row is"
        outcomes, actions = _numbers(table, "--outcome"), _numbers(table, "--action")
        chances = _numbers(table, "--probability", self._constant or 0.0)
        flags = _numbers(table, "--available", 1.0)
        available, (people, warnings) = flags == 1, _people(table)
        _insist(table, "--available", np.isin(flags, (0, 1)), "must be 0 or 1")
        _insist(table, "--action", ~available | np.isin(actions, (0, 1)), "must be 0 or 1")
        between = (chances >= 0) & (chances <= 1)
        _insist(table, "--probability", ~available | between, "must be 0 to 1")
        if not table.problems:
            warnings += _doubts(actions, chances, available) + _strays(table, people)
        return LongTable(table, people, outcomes, actions, chances, available, served, warnings)

    def _column(self, role: str) -> Column:
        heading, option = getattr(self._roles, role), f"--{role}"
        is_default = heading == getattr(Roles(), role)
        return Column(option, heading or role, _USUAL[role] if is_default else (), option)


def usable_rows(causes: Mapping[str, Mask]) -> tuple[Mask, dict[str, int]]:
    """The rows that no cause leaves out; and the others' number, by their first cause."""
    usable, left_out = np.ones_like(next(iter(causes.values()))), {}
    for cause, excluded in causes.items():
        if count := int((usable & excluded).sum()):
            left_out[cause] = count
        usable &= ~excluded
    if not usable.any():
        raise BadTable(f"no row can be analysed: {', '.join(left_out)}")
    return usable, left_out


def _constant(probability: str) -> float | None:
    if probability.isalpha():  # "y" reads as yes
        return None
    value = read_number(probability.replace(",", "."), "point")
    if value is not None and not 0 < value < 1:
        raise BadTable("--probability: a constant must lie between 0 and 1")
    return value


def _numbers(table: Table, column: str, otherwise: float = np.nan) -> Array:
    if column not in table.columns:
        return np.full(len(table.rows), otherwise)
    values = np.array(table.numbers(column), dtype=np.float64)
    _insist(table, column, ~(np.abs(values) > LARGEST), "is too large")
    return values


def _insist(table: Table, column: str, holds: Mask, cause: str) -> None:
    for position in np.flatnonzero(~holds):
        table.complain(int(position), column, cause)


def _people(table: Table) -> tuple[NDArray[np.intp], list[str]]:
    """An export's numbers tell ids apart that differ in a space, or that a spreadsheet changed."""
    ids = table.labels("--id")
    _insist(table, "--id", np.array(list(map(bool, ids))), "must not be empty")
    numbers = table.labels(_NUMBER) if _NUMBER in table.columns else [""] * len(ids)
    found: dict[tuple[str, str], int] = {}
    people = [found.setdefault(person, len(found)) for person in zip(ids, numbers, strict=True)]
    first: dict[int, str] = {}
    for person, written in zip(people, table.labels(_WRITTEN_ID), strict=True):
        if first.setdefault(person, written) != written:
            both = f"{quoted(first[person])} and {quoted(written)}"
            return np.array(people), [f"Ids that differ only in spaces are one person: {both}."]
    return np.array(people), []


def _strays(table: Table, people: NDArray[np.intp]) -> list[str]:
    rows = np.bincount(people)
    alone = np.flatnonzero((rows[people] == 1) & (np.median(rows) >= _MANY_ROWS))
    return [
        f"Row {table.rows[at]} is the only one of {quoted(table.columns['--id'][at])}. Is that a "
        "typing mistake?"
        for at in alone[:3]
    ]


def _doubts(actions: Array, chances: Array, available: Mask) -> list[str]:
    """A column that was missed or mistaken shows as actions that their probabilities belie."""
    doubts, sent, own = [], actions[available], chances[available]
    if abs((sent - own).sum()) > _UNLIKELY * np.sqrt(own @ (1.0 - own)):
        doubts.append(
            f"The action is 1 in {sent.mean():.1%} of the available rows, but their probabilities "
            f"average {own.mean():.1%}. Check --available, --action and --probability."
        )
    if strays := int((actions[~available] == 1).sum()):
        doubts.append(f"{strays:,} rows have the action 1 though they are not available.")
    return doubts
