"""A trial as a long table: whose each row is, what was randomised, and with what outcome."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_exports import thinned
from app.analysis.roles import (
    PARTICIPANT_NUMBER,
    ROW_ORDER,
    USUAL_HEADINGS,
    USUAL_TIMING_HEADINGS,
    WRITTEN_ID,
    Roles,
    id_columns,
    role_column,
    timing_column,
)
from app.analysis.trial_file import STEP, Source, TrialFile, keep_component
from app.bandit.model import Array
from app.tabular.far_values import far_values_note
from app.tabular.grids import Cell, Labelled
from app.tabular.header import Column
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions, Wanted
from app.tabular.table import Table, is_missing

Mask = NDArray[np.bool_]

LARGEST = 1e100  # so that squares and their sums stay finite
_NAME_THE_TREATED = "if another value means a message, name it with --treated"
_ZERO_OR_ONE = f"must be 0 or 1; {_NAME_THE_TREATED}"
_MANY_ROWS = 5  # where the median person has so many rows, an id with one is suspect
_UNLIKELY = 4.0  # standard deviations between the messages sent and those expected


class Identity(NamedTuple):
    """A person as a table writes them. An export's number tells apart ids that look the same."""

    id: str
    number: str


@dataclass
class LongTable:
    """A trial's table with a row for each person and point, and its main columns as arrays.

    The columns with a role are in `table` under their option's name, such as "--id".
    """

    table: Table
    people: NDArray[np.intp]  # each row's person, numbered from 0 in order of appearance
    outcomes: Array  # NaN where there is none
    actions: Array
    probabilities: Array
    available: Mask
    roles: Roles
    columns_used: dict[str, str]  # by role: its column, or what stands in for one
    warnings: list[str] = field(default_factory=list)
    everyone: list[Identity] = field(default_factory=list)  # also those of other components

    def numbers(self, column: str) -> Array:
        """Return a column as numbers, with NaN where one is missing or the column is absent."""
        return numbers_in(self.table, column)

    def numbers_with_code_warning(self, column: str) -> Array:
        """Return a column as numbers, and warn if some look like codes for a missing value."""
        values = self.numbers(column)
        self.warnings += far_values_note(self.table.headings[column], values)
        return values

    def insist(self, column: str, holds: Mask, cause: str) -> None:
        """Record `cause` as a problem with the column in each row where `holds` is false."""
        _insist(self.table, column, holds, cause)


class LongFile(TrialFile):
    """A file with a long table, whose header has the columns that the roles require.

    If it is not of a `randomised` trial, every probability is 0, and so is a missing action. If it
    need not have the outcome, every outcome is NaN.
    """

    def __init__(
        self,
        source: Source,
        roles: Roles,
        stated: ReadOptions | None = None,
        randomised: bool = True,
        has_outcome: bool = True,
    ) -> None:
        self._roles = roles
        self.randomised = randomised
        self._constant_probability = _read_constant(roles.probability) if randomised else 0.0
        needed = ["id", "outcome"] if has_outcome else ["id"]
        if randomised or roles.action != Roles().action or roles.treated is not None:
            needed.append("action")
        if self._constant_probability is None:
            needed.append("probability")
        if roles.available:
            needed.append("available")
        required = [role_column(roles, role) for role in needed]
        for role in USUAL_TIMING_HEADINGS:
            heading = getattr(roles, role)
            if heading not in (None, ROW_ORDER):
                required.append(timing_column(role, heading))
        super().__init__(source, required, stated)

    def read_long(
        self, required: Wanted = (), optional: Wanted = (), outcome_is_final: bool = False
    ) -> LongTable:
        """Read and check the columns that have a role, and read these further ones.

        An outcome that is final has one value for each person, which any of their rows may hold.
        Problems are only recorded in the table, so that the caller can raise its own with them.
        """
        timing_columns = [
            timing_column(role, next(filter(self.header.has, headings), headings[0]))
            for role, headings in USUAL_TIMING_HEADINGS.items()
        ]
        others: list[Column | str] = [
            role_column(self._roles, "action"),
            role_column(self._roles, "available"),
            *id_columns(self._roles),
            *timing_columns,
            *self.component_columns(self._roles.component, "step"),
        ]
        if self.comes_in_parts:
            parts = self.read_parts(required, [*optional, *others], [WRITTEN_ID])
            telling = ["--id", PARTICIPANT_NUMBER, *(["--outcome"] if outcome_is_final else [])]
            table = thinned(parts, self._roles.component, telling, self.long_row_count)
        else:
            table = self.read(required, [*optional, *others], untrimmed=[WRITTEN_ID])
        everyone = identities_in(table)
        if table.has_repeats:
            _fold_in_other_forms(table)
        if outcome_is_final:
            _copy_outcome_to_all_rows(table)
        keep_component(table, self._roles.component)
        if STEP in table.columns:
            table.keep_rows([position for position, step in enumerate(table.labels(STEP)) if step])
            if not table.rows:
                raise BadTable("no row can be analysed: none of the points is scheduled")
        served = {role: table.headings.get(f"--{role}", "") for role in USUAL_HEADINGS}
        served["probability"] = (
            served["probability"] or f"{self._constant_probability} in every row"
        )
        served["available"] = served["available"] or "no column, so every row is"
        people, warnings = people_in(table)
        outcomes = np.full(len(people), np.nan)
        if "--outcome" in table.columns:
            outcomes = outcomes_in(table, warnings)
        actions = _read_actions(table, self._roles.treated)
        if not self.randomised:
            actions = np.nan_to_num(actions)
            served["action"] = served["action"] or "no column"
            del served["probability"]
        probabilities = numbers_in(table, "--probability", self._constant_probability or 0.0)
        flags = numbers_in(table, "--available", 1.0)
        available = flags == 1
        _insist(table, "--available", np.isin(flags, (0, 1)), "must be 0 or 1")
        _insist(table, "--action", ~available | np.isin(actions, (0, 1)), _ZERO_OR_ONE)
        is_probability = (probabilities >= 0) & (probabilities <= 1)
        _insist(table, "--probability", ~available | is_probability, "must be 0 to 1")
        if not table.problems:
            warnings += _action_warnings(actions, probabilities, available)
            if not self.is_export:  # there, it is someone's first day and no typing mistake
                warnings += _lone_row_warnings(table, people)
        further_outcome = f"outcome_{served['outcome']}"
        if further_outcome in table.ignored:
            warnings.append(f"The outcome is {served['outcome']}, and not {further_outcome}.")
        return LongTable(
            table=table,
            people=people,
            outcomes=outcomes,
            actions=actions,
            probabilities=probabilities,
            available=available,
            roles=self._roles,
            columns_used=served,
            warnings=table.notes + warnings,
            everyone=everyone,
        )


def _fold_in_other_forms(table: Table) -> None:
    """Drop the rows of REDCap's other forms, and copy their facts to the person's decisions.

    REDCap gives each form a row. A row without a decision only tells facts about the person.
    """
    decision_columns = [
        table.columns.get(f"--{role}") for role in ("action", "outcome", "available")
    ]
    rows = zip(*filter(None, decision_columns), strict=True)
    holds_decision = [not all(map(is_missing, row)) for row in rows]
    if all(holds_decision) or not any(holds_decision):
        return
    ids = table.labels("--id")
    for name, column in table.columns.items():
        facts: dict[str, set[Cell]] = defaultdict(set)
        for person, cell, is_decision in zip(ids, column, holds_decision, strict=True):
            if not is_missing(cell):
                # A decision's own value counts as blank, so that it is copied to no other row.
                facts[person].add("" if is_decision else cell)
        if not name.startswith("--"):  # a column without a role, such as a control
            for position, person in enumerate(ids):
                if len(facts[person]) == 1 and is_missing(column[position]):
                    (column[position],) = facts[person]
    table.keep_rows(
        [position for position, is_decision in enumerate(holds_decision) if is_decision]
    )
    table.notes.append(
        f"{holds_decision.count(False):,} rows of other REDCap forms hold no decision."
    )


def _copy_outcome_to_all_rows(table: Table) -> None:
    """Give all of a person's rows their one outcome. Refuse a person who has two."""
    outcomes = table.numbers("--outcome")
    table.raise_problems()
    people, _ = people_in(table)
    first_positions: dict[int, int] = {}
    for position, person in enumerate(people.tolist()):
        if outcomes[position] is None:
            continue
        first = first_positions.setdefault(person, position)
        if outcomes[first] != outcomes[position]:
            raise BadTable(
                "--distal needs one outcome for each participant, but rows "
                f"{table.rows[first]} and {table.rows[position]} differ in "
                f"{table.headings['--outcome']}; name a final outcome with --outcome"
            )
    cells = table.columns["--outcome"]
    table.columns["--outcome"] = [
        cells[first_positions[person]] if person in first_positions else ""
        for person in people.tolist()
    ]


def usable_rows(causes: Mapping[str, Mask]) -> tuple[Mask, dict[str, int]]:
    """Return the rows that no cause leaves out, and count the others by their first cause.

    If no row is left, the table is refused.
    """
    usable = np.ones_like(next(iter(causes.values())))
    left_out = {}
    for cause, excluded in causes.items():
        if count := int((usable & excluded).sum()):
            left_out[cause] = count
        usable &= ~excluded
    if not usable.any():
        raise BadTable(f"no row can be analysed: {', '.join(left_out)}")
    return usable, left_out


def _read_constant(probability: str) -> float | None:
    """Return the number that `--probability` gives, or None if it gives a heading."""
    if probability.isalpha():  # "y" reads as yes
        return None
    value = read_number(probability.replace(",", "."), "point")
    if value is not None and not 0 < value < 1:
        raise BadTable("--probability: a constant must lie between 0 and 1")
    return value


def _read_actions(table: Table, treated: str | None) -> Array:
    """Return each row's action: 1 for a message, 0 for none, and NaN for a blank.

    `treated` is the value that means a message, if the column does not hold 0 and 1. Without it,
    any number is returned as it is, for the caller to check.
    """
    if treated is None:
        first_new_problem = len(table.problems)
        actions = numbers_in(table, "--action")
        table.problems[first_new_problem:] = (
            problem._replace(cause=f"{problem.cause}; {_NAME_THE_TREATED}")
            for problem in table.problems[first_new_problem:]
        )
        return actions
    texts = table.categories("--action")
    treated_key = treated.strip().casefold()
    spellings = zip(texts, table.labels("--action"), strict=True)  # a label, and its code
    is_treated = [
        treated_key in (str(text).casefold(), code.casefold()) for text, code in spellings
    ]
    untreated = {
        text.casefold()
        for text, is_message in zip(texts, is_treated, strict=True)
        if text and not is_message
    }
    if len(untreated) > 1 or not any(is_treated):
        listing = ", ".join(map(quoted, sorted(set(filter(None, texts)))[:10]))
        raise BadTable(
            f"--treated: {table.headings['--action']} must hold {quoted(treated)} and one other "
            f"value, and it holds {listing}"
        )
    return np.array(
        [
            is_message if text else np.nan
            for text, is_message in zip(texts, is_treated, strict=True)
        ],
        np.float64,
    )


def outcomes_in(table: Table, warnings: list[str], column: str = "--outcome") -> Array:
    """Return each row's outcome, or NaN. Add any doubts about their coding to `warnings`."""
    outcomes = numbers_in(table, column)
    heading = table.headings[column]
    warnings += far_values_note(heading, outcomes)
    cells = (cell for cell in table.columns[column] if isinstance(cell, Labelled))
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
    """Return a column as numbers, with NaN for a missing one; or `otherwise` if it is absent."""
    if column not in table.columns:
        return np.full(len(table.rows), otherwise)
    values = np.array(table.numbers(column), dtype=np.float64)
    _insist(table, column, ~(np.abs(values) > LARGEST), "is too large")
    return values


def _insist(table: Table, column: str, holds: Mask, cause: str) -> None:
    """Record `cause` as a problem with the column in each row where `holds` is false."""
    for position in np.flatnonzero(~holds):
        table.add_problem(int(position), column, cause)


def people_in(table: Table) -> tuple[NDArray[np.intp], list[str]]:
    """Return each row's person, numbered from 0, and a warning if ids differ only in spaces.

    An export's participant numbers tell apart ids that differ in a space, or that a spreadsheet
    changed.
    """
    ids = table.whole_ids(table.labels("--id"))
    _insist(table, "--id", np.array(list(map(bool, ids))), "must not be empty")
    numbers = _participant_numbers(table)
    numbering: dict[tuple[str, str], int] = {}
    people = [
        numbering.setdefault(person, len(numbering)) for person in zip(ids, numbers, strict=True)
    ]
    first_spelling: dict[int, str] = {}
    for person, written in zip(people, table.labels(WRITTEN_ID), strict=True):
        earlier = first_spelling.setdefault(person, written)
        if earlier != written and earlier.strip() == written.strip():
            both = f"{quoted(earlier)} and {quoted(written)}"
            return np.array(people), [f"Ids that differ only in spaces are one person: {both}."]
    return np.array(people), []


def identities_in(table: Table) -> list[Identity]:
    """Return the table's people, in order of appearance."""
    pairs = dict.fromkeys(zip(table.labels("--id"), _participant_numbers(table), strict=True))
    return [Identity(who, number) for who, number in pairs]


def _participant_numbers(table: Table) -> list[str]:
    """Return each row's participant number, which is blank if the table has none."""
    if PARTICIPANT_NUMBER in table.columns:
        return table.labels(PARTICIPANT_NUMBER)
    return [""] * len(table.rows)


def _lone_row_warnings(table: Table, people: NDArray[np.intp]) -> list[str]:
    """Warn of up to three ids that have only one row, where most people have many."""
    ids = table.columns["--id"]
    row_counts = np.bincount(people)
    alone = np.flatnonzero((row_counts[people] == 1) & (np.median(row_counts) >= _MANY_ROWS))
    return [
        f"Row {table.rows[position]} is the only one of {quoted(ids[position])}. Is that a "
        "typing mistake?"
        for position in alone[:3]
    ]


def _action_warnings(actions: Array, probabilities: Array, available: Mask) -> list[str]:
    """Warn of actions that their probabilities or availability belie.

    That is how a column that was missed or mistaken shows.
    """
    warnings = []
    sent = actions[available]
    expected = probabilities[available]
    if abs((sent - expected).sum()) > _UNLIKELY * np.sqrt(expected @ (1.0 - expected)):
        warnings.append(
            f"The action is 1 in {sent.mean():.1%} of the available rows, but their probabilities "
            f"average {expected.mean():.1%}. Check --available, --action and --probability."
        )
    if sent_unavailable := int((actions[~available] == 1).sum()):
        warnings.append(
            f"{sent_unavailable:,} rows have the action 1 though they are not available."
        )
    return warnings
