"""The columns that an analysis takes from a people file, joined to the trial's table by id."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from app.analysis.long_table import Identity, Mask, outcomes_in
from app.analysis.missing_codes import with_missing_advice
from app.analysis.people_file import ID_OPTION, PREFIX, PeopleFile
from app.analysis.roles import Roles
from app.analysis.terms import Values, Variable, code_warnings, is_nan
from app.analysis.trial_file import TrialFile
from app.analysis.variables import values_of
from app.bandit.model import Array
from app.tabular.problems import BadTable, quoted
from app.tabular.table import Table

_NOT_IN_AN_EXPORT = (
    "An export lacks those whose first day has not begun and, unless it was made with --excluded, "
    "those who were excluded."
)


class BadPeopleFile(BadTable):
    """A refusal whose rows and columns are those of the people file, and not of the trial's."""


class JoinReport(NamedTuple):
    """What was taken from a people file, and whose ids were not matched."""

    id_column: str
    columns: list[str]
    matched: int
    only_in_trial: list[str]
    only_in_file: list[str]


def has_outcome(people_file: PeopleFile | None, roles: Roles) -> bool:
    """Whether the user named an outcome that the people file has."""
    is_named = roles.outcome != Roles().outcome
    return people_file is not None and is_named and people_file.has(roles.outcome)


class Join:
    """The headings of a trial's table and of a people file, if there is one, taken together.

    A name that both have means the trial's column, unless it begins with `people.`.
    """

    def __init__(self, trial_file: TrialFile, people_file: PeopleFile | None) -> None:
        self._trial_file = trial_file
        self._people_file = people_file
        self._positions: dict[str, int] = {}  # by the id as the trial's table has it
        self._outcomes = np.zeros(0)
        self._values: dict[Variable, Values] = {}
        self._categories: dict[str, Values] = {}
        self._is_listed = np.zeros(0, bool)
        self.outcome_heading = ""
        self.report: JoinReport | None = None
        self.warnings: list[str] = []

    def has(self, heading: str) -> bool:
        """Whether either file has this heading, whatever its case, spacing and punctuation."""
        return self._trial_file.header.has(heading) or self.supplies(heading)

    def has_exactly(self, heading: str) -> bool:
        """Whether either file has this heading just as it is written."""
        in_people_file = self._people_file is not None and self._people_file.has_exactly(heading)
        return self._trial_file.header.has_exactly(heading) or in_people_file

    def supplies(self, name: str) -> bool:
        """Whether a control, moderator or stratum of this name comes from the people file."""
        if self._people_file is None or not self._people_file.has(name):
            return False
        return not self._trial_file.header.has(name)

    def left_to_trial(self, names: Iterable[str]) -> list[str]:
        """Return those of the names that the trial's table must have.

        With a people file, a name that neither has is refused here, in words about both.
        """
        left = [name for name in names if not self.supplies(name)]
        if self._people_file is None:
            return left
        for name in left:
            if not self._trial_file.header.has(name):
                raise no_such_column(name, self._people_file)
            if self._people_file.has(name):
                self.warnings.append(
                    f"{name} was taken from the trial's table. For the people file's column, write "
                    f"{PREFIX}{name}."
                )
        return left

    def read(
        self,
        table: Table,
        identities: Sequence[Identity],
        outcome: str | None,
        variables: Sequence[Variable],
        strata: Sequence[str] = (),
    ) -> None:
        """Read the outcome, and the variables and strata that the people file supplies.

        `identities` are all the people of the trial's `table`, also those who are not analysed.
        """
        if self._people_file is None:
            return
        variables = [variable for variable in variables if self.supplies(variable.heading)]
        strata = list(filter(self.supplies, strata))
        names = [*filter(None, [outcome]), *(variable.heading for variable in variables), *strata]
        if not names:
            raise BadTable(
                "--people: none of its columns is used; name one with --outcome or --controls"
            )
        written_ids = [identity.id for identity in identities]
        self._positions = {who: position for position, who in enumerate(written_ids)}
        with _about_the_people_file():
            people = self._people_file.read_columns(names)
            match = people.matched_to(table.whole_ids(written_ids))
            doubts = list(match.warnings)
            if outcome:
                self._outcomes = outcomes_in(match.table, doubts, outcome)
                self.outcome_heading = match.table.headings[outcome]
            for variable in variables:
                self._values[variable] = values_of(match.table, variable, doubts)
                doubts += code_warnings(variable.heading, self._values[variable])
            for name in strata:
                texts = match.table.categories(name)
                self._categories[name] = np.array([text or np.nan for text in texts], object)
            match.table.raise_problems()
        self._is_listed = np.array(match.table.rows) > 0
        self.warnings += map(with_people_options, doubts)
        if match.only_in_file and self._trial_file.is_export:
            self.warnings.append(_NOT_IN_AN_EXPORT)
        if outcome and self._trial_file.header.has(outcome):
            self.warnings.append(f"{outcome} is the people file's, and not the trial's table's.")
        self.report = JoinReport(
            id_column=match.table.headings[ID_OPTION],
            columns=list(dict.fromkeys(names)),
            matched=int(self._is_listed.sum()),
            only_in_trial=match.only_in_trial,
            only_in_file=match.only_in_file,
        )

    def outcomes(self, ids: Sequence[str]) -> Array:
        """Return the outcome of each of these ids, or NaN."""
        return self._outcomes[self._positions_of(ids)]

    def values(self, variable: Variable, ids: Sequence[str]) -> Values:
        """Return a variable's value for each of these ids, or NaN."""
        return self._values[variable][self._positions_of(ids)]

    def strata(self, name: str, ids: Sequence[str]) -> Values:
        """Return each id's category in a column of strata. Refuse if one has none."""
        categories = self._categories[name][self._positions_of(ids)]
        if len(lacking := np.flatnonzero(is_nan(categories))):
            raise BadPeopleFile(
                f"--strata: {name} is missing for {len(lacking):,} of the participants, such as "
                f"{quoted(ids[lacking[0]])}; to leave them out, give --controls 'C({name})'"
            )
        return categories

    def lists(self, ids: Sequence[str]) -> Mask:
        """Return, for each of these ids, whether the people file has it."""
        return self._is_listed[self._positions_of(ids)]

    def _positions_of(self, ids: Sequence[str]) -> list[int]:
        """Return each id's position among all the trial's people."""
        return [self._positions[who] for who in ids]


def no_such_column(name: str, people_file: PeopleFile) -> BadTable:
    """Build the refusal of a name that neither the trial's table nor the people file has."""
    listing = ", ".join(map(quoted, people_file.header.cells[:40]))
    return BadTable(
        f"neither this table nor the people file has the column {quoted(name)}; the people file "
        f"has {listing}"
    )


@contextmanager
def _about_the_people_file() -> Iterator[None]:
    """Mark the block's refusals as being about the people file."""
    try:
        yield
    except BadTable as refusal:
        detail = with_people_options(with_missing_advice(refusal))
        raise BadPeopleFile(detail, refusal.problems) from None


def with_people_options(message: str) -> str:
    """Reword a message of the table reader, so that it names the people file's options."""
    message = message.replace("--missing ", "--people-missing ")
    return re.sub(
        "state (the|its|the file's) (decimal|encoding|sheet)( mark)?", r"give --people-\2", message
    )
