"""A trial as a long table: which column is what, whose each row is, and what was randomised."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.trial_file import STEP, TrialFile, keep_component
from app.bandit.model import Array
from app.tabular.far_values import far_values_note
from app.tabular.grids import Cell, Labelled
from app.tabular.header import Column
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import Stated, Wanted
from app.tabular.table import Table, is_missing

Mask = NDArray[np.bool_]

LARGEST = 1e100  # so that squares and their sums stay finite
_NAME_THE_TREATED = "if another value means a message, name it with --treated"
_ZERO_OR_ONE = f"must be 0 or 1; {_NAME_THE_TREATED}"
_MANY_ROWS = 5
_UNLIKELY = 4.0  # standard deviations


class Roles(NamedTuple):
    """Each column's heading. A default, which is an export's, stands for the usual others too."""

    id: str = "participant_id"
    outcome: str = "reward"
    action: str = "action"
    probability: str = "probability"  # or a number, for all rows
    available: str | None = None  # None: a usual heading, or else every row is available
    # Which point a row is. None: a usual heading, if there is one.
    point: str | None = None  # or ROW_ORDER
    day: str | None = None
    time_of_day: str | None = None
    component: str | None = None  # no heading, but the one whose rows are read
    treated: str | None = None  # the action's value that means a message, if that is not 1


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
ROW_ORDER = "(rows)"
_WHEN = {
    "point": ("index", "decision_point", "decision_index", "decision", "point", "time", "t"),
    "day": ("day", "study_day", "day_in_study"),
    "time_of_day": ("time_of_day", "time_slot", "slot"),
}
TIMING_HEADINGS = (*_WHEN["point"], *_WHEN["day"], "date", "week", "visit")
_NUMBER, WRITTEN_ID = "participant_number", "--id as written"


@dataclass
class LongTable:
    """The columns with a role are in `table` under their option's name, such as "--id"."""

    table: Table
    people: NDArray[np.intp]  # from 0, in the order of their first rows
    outcomes: Array  # NaN where there is none
    actions: Array
    probabilities: Array
    available: Mask
    roles: Roles
    served: dict[str, str]  # by role: its column, or what stands in for one
    warnings: list[str] = field(default_factory=list)

    def numbers(self, column: str) -> Array:
        return numbers_in(self.table, column)

    def measures(self, column: str) -> Array:
        """Numbers, with a warning if some look like codes for a missing value."""
        values = self.numbers(column)
        self.warnings += far_values_note(self.table.headings[column], values)
        return values

    def insist(self, column: str, holds: Mask, cause: str) -> None:
        _insist(self.table, column, holds, cause)


class LongFile(TrialFile):
    def __init__(self, content: bytes, roles: Roles, stated: Stated | None = None) -> None:
        self._roles, self._constant = roles, _constant(roles.probability)
        needed = ["id", "outcome", "action"] + ["probability"] * (self._constant is None)
        needed += ["available"] * bool(roles.available)
        named = [role for role in _WHEN if getattr(roles, role) not in (None, ROW_ORDER)]
        required = [
            *(role_column(roles, role) for role in needed),
            *(_when(r, getattr(roles, r)) for r in named),
        ]
        super().__init__(content, required, stated)

    def read_long(self, required: Wanted = (), optional: Wanted = ()) -> LongTable:
        """It has noted its problems in `table`, so that the caller's can be raised with them."""
        others: list[Column | str] = [
            role_column(self._roles, "available"),
            *id_columns(self._roles),
            *(_when(r, next(filter(self.header.has, own), own[0])) for r, own in _WHEN.items()),
            *self.component_columns(self._roles.component, "step"),
        ]
        table = self.read(required, [*optional, *others], untrimmed=[WRITTEN_ID])
        if table.has_repeats:
            _fold_in_other_forms(table)
        keep_component(table, self._roles.component)
        if STEP in table.columns:
            table.keep_rows([at for at, step in enumerate(table.labels(STEP)) if step])
        served = {role: table.headings.get(f"--{role}", "") for role in _USUAL}
        served["probability"] = served["probability"] or f"{self._constant} in every row"
        served["available"] = served["available"] or "no column, so every row is"
        people, warnings = people_in(table)
        outcomes, actions = outcomes_in(table, warnings), _actions(table, self._roles.treated)
        chances = numbers_in(table, "--probability", self._constant or 0.0)
        flags = numbers_in(table, "--available", 1.0)
        available = flags == 1
        _insist(table, "--available", np.isin(flags, (0, 1)), "must be 0 or 1")
        _insist(table, "--action", ~available | np.isin(actions, (0, 1)), _ZERO_OR_ONE)
        between = (chances >= 0) & (chances <= 1)
        _insist(table, "--probability", ~available | between, "must be 0 to 1")
        if not table.problems:
            warnings += _doubts(actions, chances, available) + _strays(table, people)
        if (further := f"outcome_{served['outcome']}") in table.ignored:
            warnings.append(f"The outcome is {served['outcome']}, and not {further}.")
        randomised = people, outcomes, actions, chances, available
        return LongTable(table, *randomised, self._roles, served, table.notes + warnings)


def role_column(roles: Roles, role: str) -> Column:
    heading, option = getattr(roles, role), f"--{role}"
    is_default = heading == getattr(Roles(), role)
    further = [f"outcome_{heading}"] * (role == "outcome")  # as an export calls it
    others = _USUAL[role] if is_default else further
    return Column(option, heading or role, others, option, identifies=role == "id")


def id_columns(roles: Roles) -> list[Column | str]:
    """Those that `people_in` reads, beside the ids' own."""
    written = role_column(roles, "id")._replace(name=WRITTEN_ID)
    return [written, _NUMBER] if roles.id == Roles().id else [written]


def _when(role: str, heading: str) -> Column:
    option = "--" + role.replace("_", "-")
    return Column(option, heading, option=option)


def _fold_in_other_forms(table: Table) -> None:
    """REDCap gives each form a row. Those without a decision only tell facts about the person."""
    telling = [table.columns.get(f"--{role}") for role in ("action", "outcome", "available")]
    cells = zip(*filter(None, telling), strict=True)
    decides = [not all(map(is_missing, own)) for own in cells]
    if all(decides) or not any(decides):
        return
    ids = table.labels("--id")
    for name, column in table.columns.items():
        facts: dict[str, set[Cell]] = defaultdict(set)
        for who, cell, is_decision in zip(ids, column, decides, strict=True):
            if not is_missing(cell):
                facts[who].add("" if is_decision else cell)
        if not name.startswith("--"):
            for at, who in enumerate(ids):
                if len(facts[who]) == 1 and is_missing(column[at]):
                    (column[at],) = facts[who]
    table.keep_rows([at for at, is_decision in enumerate(decides) if is_decision])
    table.notes.append(f"{decides.count(False):,} rows of other REDCap forms hold no decision.")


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


def _actions(table: Table, treated: str | None) -> Array:
    """1 for a message, 0 for none, and NaN for a blank."""
    if treated is None:
        before = len(table.problems)
        actions = numbers_in(table, "--action")
        table.problems[before:] = (
            problem._replace(cause=f"{problem.cause}; {_NAME_THE_TREATED}")
            for problem in table.problems[before:]
        )
        return actions
    texts, wanted = table.categories("--action"), treated.strip().casefold()
    spellings = zip(texts, table.labels("--action"), strict=True)  # a label, and its code
    is_treated = [wanted in (str(text).casefold(), code.casefold()) for text, code in spellings]
    others = {
        text.casefold() for text, is_so in zip(texts, is_treated, strict=True) if text and not is_so
    }
    if len(others) > 1 or not any(is_treated):
        found = ", ".join(map(quoted, sorted(set(filter(None, texts)))[:10]))
        raise BadTable(
            f"--treated: {table.headings['--action']} must hold {quoted(treated)} and one other "
            f"value, and it holds {found}"
        )
    return np.array(
        [is_so if text else np.nan for text, is_so in zip(texts, is_treated, strict=True)],
        np.float64,
    )


def outcomes_in(table: Table, warnings: list[str]) -> Array:
    """NaN where there is none. It adds its doubts to `warnings`."""
    outcomes, heading = numbers_in(table, "--outcome"), table.headings["--outcome"]
    warnings += far_values_note(heading, outcomes)
    cells = (cell for cell in table.columns["--outcome"] if isinstance(cell, Labelled))
    codes = {float(cell): cell.label for cell in cells if cell.yes_or_no is None}
    values = set(outcomes[np.isfinite(outcomes)].tolist())
    if meanings := [f"{code:g} = {codes[code]}" for code in sorted(values & codes.keys())]:
        warnings.append(f"{heading} was analysed by its codes: {', '.join(meanings[:10])}.")
    elif values == {1, 2} and not table.exact_blanks:
        warnings.append(
            f"{heading} is always 1 or 2. If 1 means yes, the effect's sign is reversed."
        )
    return outcomes


def numbers_in(table: Table, column: str, otherwise: float = np.nan) -> Array:
    if column not in table.columns:
        return np.full(len(table.rows), otherwise)
    values = np.array(table.numbers(column), dtype=np.float64)
    _insist(table, column, ~(np.abs(values) > LARGEST), "is too large")
    return values


def _insist(table: Table, column: str, holds: Mask, cause: str) -> None:
    for position in np.flatnonzero(~holds):
        table.complain(int(position), column, cause)


def people_in(table: Table) -> tuple[NDArray[np.intp], list[str]]:
    """An export's numbers tell ids apart that differ in a space, or that a spreadsheet changed."""
    ids = table.whole_ids(table.labels("--id"))
    _insist(table, "--id", np.array(list(map(bool, ids))), "must not be empty")
    numbers = table.labels(_NUMBER) if _NUMBER in table.columns else [""] * len(ids)
    found: dict[tuple[str, str], int] = {}
    people = [found.setdefault(person, len(found)) for person in zip(ids, numbers, strict=True)]
    first: dict[int, str] = {}
    for person, written in zip(people, table.labels(WRITTEN_ID), strict=True):
        if (
            first.setdefault(person, written) != written
            and written.strip() == first[person].strip()
        ):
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
