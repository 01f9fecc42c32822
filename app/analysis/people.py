"""Reading a table into one row per person: their mean outcome, arm, strata and controls."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.join import Join, JoinReport, has_outcome
from app.analysis.learned_arms import learned_arm_warnings, policy_columns
from app.analysis.long_exports import OUTCOME_COUNT, OUTCOME_SUM, folded
from app.analysis.long_table import Mask, identities_in, numbers_in, outcomes_in, people_in
from app.analysis.people_file import PeopleFile
from app.analysis.roles import TIMING_HEADINGS, WRITTEN_ID, Roles, id_columns, role_column
from app.analysis.terms import Formula, Values, Variable, code_warnings, is_nan, listed_names
from app.analysis.trial_file import COMPONENT, Source, TrialFile, keep_component
from app.analysis.variables import values_of
from app.bandit.model import Array
from app.tabular.far_values import far_values_note
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions, Wanted
from app.tabular.table import Table
from app.trial.participants.plans import NEW_STAGE

_ARM = Column("--arm", "arm", ("study arm", "trial arm", "treatment arm", "group"), "--arm")
_FIRST_ARM = "--first arm"
_APPLIES = "--applies"
_DRAWN = "--arm_drawn"
_PERIOD = "--allocation_period"
_ONE_ROW_EACH = 2 / 3  # if more than this share of the ids have one row, all should


class ArmsQuestion(NamedTuple):
    """Which columns the user wants the arms compared on, and adjusted for."""

    roles: Roles = Roles()
    arm: str | None = None  # the heading of the arm's column, if that is not a usual one
    strata: Sequence[str] = ()  # by default, the column `stratum` if there is one
    controls: Sequence[str] = ()
    stage: str | None = None  # its arms are compared, in place of the first arms
    drawn_only: bool = False
    versus: str | None = None  # the arm that comes first, so that the others are set against it


class People(NamedTuple):
    """The data for comparing arms. Each array has one entry for each person."""

    outcome: str  # the heading of the outcome's column
    means: Array  # NaN for someone without an outcome
    arms: Values
    strata: dict[str, Values]  # by heading
    controls: Formula | None
    values: dict[Variable, Values]  # each control's values, with NaN where one is missing
    warnings: list[str]
    # The arm of each further person, who has no row in the component, or none since their stage.
    absent: Sequence[str | None] = ()
    periods: Values | None = None  # of allocation, where there are several
    versus: str | None = None
    join: JoinReport | None = None
    is_listed: Mask | None = None  # in the people file, if the outcome is from there
    is_averaged: bool = True  # the outcome is a mean over a person's points


def read_people(
    source: Source,
    question: ArmsQuestion,
    stated: ReadOptions | None = None,
    people_file: PeopleFile | None = None,
) -> People:
    """Read a table with one or many rows for each person, and average each one's outcomes.

    An outcome that the `people_file` has is taken from there, for everyone who has an arm.
    """
    roles = question.roles
    outcome_name = roles.outcome if has_outcome(people_file, roles) else None
    needed_roles = ["id"] if outcome_name else ["id", "outcome"]
    file = TrialFile(source, [role_column(roles, role) for role in needed_roles], stated)
    join = Join(file, people_file)
    strata = [name for text in question.strata for name in listed_names(text, join)]
    controls = Formula(question.controls, join)
    in_table = join.left_to_trial([*strata, *(variable.heading for variable in controls.variables)])
    warnings: list[str] = []
    table = _read_table(file, question, in_table, outcome_name is None, warnings)
    join.read(table, identities_in(table), outcome_name, controls.variables, strata)
    if question.stage:
        were_drawn = [name is not None for name in table.categories(_ARM.name)]
        _keep(table, were_drawn, "nobody has been drawn in that stage")
    warnings += _keep_or_count_undrawn(table, question.drawn_only)
    warnings += learned_arm_warnings(table, _ARM.name, _APPLIES)
    arm_by_id = dict(zip(table.labels("--id"), table.categories(_ARM.name), strict=True))
    if not outcome_name:
        warnings += _keep_points_that_count(table, roles.component)
    elif roles.component:
        warnings.append(f"--component changes nothing here: {outcome_name} is the whole person's.")
    people, id_warnings = people_in(table)
    warnings += id_warnings
    labels = table.labels("--id")
    ids = [labels[position] for position in np.unique(people, return_index=True)[1]]
    if outcome_name:
        means, is_averaged = join.outcomes(ids), False
    else:
        means, is_averaged = _mean_outcomes(table, people, warnings)
    if not (table.has_repeats or any(map(file.header.has, TIMING_HEADINGS))):
        _check_one_row_each(table, people)
    if not strata and "--stratum" in table.columns:
        strata = ["--stratum"]
    if _FIRST_ARM in table.columns:  # a stage is drawn within it
        strata = [_FIRST_ARM, *strata]
    periods = _category_by_person(table, people, _PERIOD) if _PERIOD in table.columns else None
    arms = _category_by_person(table, people, _ARM.name)
    strata_by_heading = {
        name.removeprefix("--"): _category_by_person(table, people, name)
        if name in table.columns
        else join.strata(name, ids)
        for name in strata
    }
    values = {
        variable: join.values(variable, ids)
        if join.supplies(variable.heading)
        else _value_by_person(table, people, variable.heading, values_of(table, variable, warnings))
        for variable in controls.variables
    }
    table.raise_problems()
    for variable in controls.variables:
        if not (file.is_export or join.supplies(variable.heading)):
            warnings += code_warnings(variable.heading, values[variable])
    if "--excluded" in table.columns and "1" in table.labels("--excluded"):
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    return People(
        outcome=join.outcome_heading or table.headings["--outcome"],
        means=means,
        arms=arms,
        strata=strata_by_heading,
        controls=controls,
        values=values,
        absent=[arm_by_id[who] for who in arm_by_id.keys() - set(labels)],
        periods=periods if periods is not None and len(set(periods)) > 1 else None,
        warnings=join.warnings + warnings + table.notes,
        versus=question.versus,
        join=join.report,
        is_listed=join.lists(ids) if outcome_name else None,
        is_averaged=is_averaged,
    )


def _read_table(
    file: TrialFile,
    question: ArmsQuestion,
    named_columns: list[str],
    holds_outcome: bool,
    warnings: list[str],
) -> Table:
    """Read the columns that the comparison needs. A long export's rows are folded as they come."""
    component = question.roles.component
    arm, allocation_columns = _allocation_columns(file, question)
    required: Wanted = [arm, *named_columns]
    optional = [
        *id_columns(question.roles),
        *(file.component_columns(component) if holds_outcome else []),
        *file.design_columns("stratum", "excluded"),
        *allocation_columns,
        *policy_columns(file),
    ]
    if not file.comes_in_parts:
        return file.read(required, optional, untrimmed=[WRITTEN_ID])
    doubts: list[str] = []

    def outcomes_of(part: Table) -> Array:
        """Return a part's outcomes, and keep the first doubt about those of the component."""
        if component is None:
            keep_component(part, None)  # refuses several components
        outcomes = numbers_in(part, "--outcome")
        if not doubts:
            labels = part.labels(COMPONENT) if COMPONENT in part.columns else [""] * len(outcomes)
            counted = outcomes[[component in (None, label) for label in labels]]
            where = f"In rows {part.rows[0]:,} to {part.rows[-1]:,}, "
            doubts.extend(far_values_note(where + part.headings["--outcome"], counted))
        return outcomes

    parts = _with_one_value_each(file.read_parts(required, optional, [WRITTEN_ID]), named_columns)
    table = folded(parts, outcomes_of if holds_outcome else None)
    warnings += doubts
    return table


def _with_one_value_each(parts: Iterable[Table], columns: list[str]) -> Iterator[Table]:
    """Yield the parts, but refuse one in which these columns change within a person.

    Such rows would not fold, so to wait for the end would fill the memory.
    """
    for part in parts:
        for column in columns:
            texts = np.array([text or np.nan for text in part.categories(column)], object)
            _value_by_person(part, people_in(part)[0], column, texts)
        part.raise_problems()
        yield part


def _keep_points_that_count(table: Table, component: str | None) -> list[str]:
    """Keep the component's points, and for a stage those that follow it. Return any warning."""
    keep_component(table, component)
    if _APPLIES in table.columns:
        applies = [number == 1 for number in table.numbers(_APPLIES)]
        _keep(table, applies, "no point follows that stage yet")
    if "--cancelled_by" in table.columns and NEW_STAGE in table.labels("--cancelled_by"):
        return [
            "A stage's draw cancelled points that phones held, so an arm lacked its messages for "
            "some days. Those points are counted, and that can bias the comparison."
        ]
    return []


def _mean_outcomes(
    table: Table, people: NDArray[np.intp], warnings: list[str]
) -> tuple[Array, bool]:
    """Return each person's mean outcome or NaN, and whether anyone has several outcomes."""
    if OUTCOME_SUM in table.columns:
        sums = np.array(table.columns[OUTCOME_SUM], np.float64)
        counts = np.array(table.columns[OUTCOME_COUNT], np.float64)
    else:
        outcomes = outcomes_in(table, warnings)
        sums = np.nan_to_num(outcomes)
        counts = np.isfinite(outcomes).astype(np.float64)
    counts_by_person = np.bincount(people, counts)
    with np.errstate(invalid="ignore"):
        return np.bincount(people, sums) / counts_by_person, bool(counts_by_person.max() > 1)


def _allocation_columns(file: TrialFile, question: ArmsQuestion) -> tuple[Column, list[Column]]:
    """Return the column of the arms to compare, and those that may say how they were allocated."""
    named = [Column(_ARM.name, question.arm)] if question.arm else file.design_column(_ARM)
    if not question.stage:
        return (named or [_ARM])[0], file.design_columns("arm_drawn", "allocation_period")
    names = _ARM.name, _APPLIES, _DRAWN, _PERIOD
    arm, *others = map(Column, names, file.stage_headings(question.stage))
    return arm, [
        *others,
        *file.design_columns("cancelled_by"),
        *(column._replace(name=_FIRST_ARM) for column in named),
    ]


def _keep(table: Table, is_kept: Sequence[bool], cause_if_none: str) -> None:
    """Keep only these rows, or refuse the table if there are none."""
    if not any(is_kept):
        raise BadTable(cause_if_none)
    table.keep_rows([position for position, kept in enumerate(is_kept) if kept])


def _keep_or_count_undrawn(table: Table, drawn_only: bool) -> list[str]:
    """Leave out those whose arm was not drawn, if that is asked for. Return warnings about them."""
    if _DRAWN not in table.columns:
        if drawn_only:
            raise BadTable("--drawn-only: the table has no column `arm_drawn`")
        return []
    were_drawn = [number != 0 for number in table.numbers(_DRAWN)]
    ids = table.labels("--id")
    undrawn = len({who for who, was_drawn in zip(ids, were_drawn, strict=True) if not was_drawn})
    if not undrawn:
        return []
    if drawn_only:
        _keep(table, were_drawn, "--drawn-only: nobody's arm was drawn")
        return [f"Left out, since their arm was not drawn: {undrawn:,} of the participants."]
    if not any(were_drawn):
        return ["No arm was drawn by this service. The comparison is as good as that allocation."]
    return [
        f"For {undrawn:,} of the participants, the arm was not drawn: it was given, or could be "
        "seen before they were included. Such a mixture can bias the comparison, and --drawn-only "
        "leaves them out."
    ]


def _check_one_row_each(table: Table, people: NDArray[np.intp]) -> None:
    """Record a problem for each repeated id, if most people have one row.

    In such a table, an id that comes twice is probably two people.
    """
    if (np.bincount(people) == 1).mean() <= _ONE_ROW_EACH:
        return
    first_row: dict[int, int] = {}
    for position, person in enumerate(people.tolist()):
        first = first_row.setdefault(person, position)
        if first != position:
            cause = f"row {table.rows[first]} has this id too, though most people have one row"
            table.add_problem(position, "--id", f"{cause}; give each person an id of their own")


def _category_by_person(table: Table, people: NDArray[np.intp], column: str) -> Values:
    """Return each person's category in a column. It is a problem if none of their rows has one."""
    texts = np.array([text or np.nan for text in table.categories(column)], object)
    by_person = _value_by_person(table, people, column, texts)
    _, first_rows = np.unique(people, return_index=True)
    for position in first_rows[is_nan(by_person)]:
        table.add_problem(int(position), column, "must not be empty")
    return by_person


def _value_by_person(table: Table, people: NDArray[np.intp], column: str, values: Values) -> Values:
    """Reduce a column's values by row to one for each person, or NaN if their rows have none.

    It is a problem if two of a person's rows differ.
    """
    by_person = np.full(people.max() + 1, np.nan, values.dtype)
    seen = set()
    for position in np.flatnonzero(~is_nan(values)).tolist():
        person = people[position]
        if person not in seen:
            seen.add(person)
            by_person[person] = values[position]
        elif by_person[person] != values[position]:
            cause = f"this participant also has {quoted(by_person[person])}"
            table.add_problem(position, column, cause)
    return by_person
