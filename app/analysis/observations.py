"""Reading a long table into the rows that can be analysed, with warnings about them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.analysis import kinds, outcome_checks
from app.analysis.excursion import Observations
from app.analysis.join import Join, JoinReport
from app.analysis.long_table import LongFile, LongTable, Mask, usable_rows
from app.analysis.outcome_checks import Missing, Responses
from app.analysis.people_file import PeopleFile
from app.analysis.roles import Roles
from app.analysis.terms import Formula, Values, Variable, is_nan
from app.analysis.timing import timing_of
from app.analysis.trial_file import Source
from app.analysis.variables import design_of, values_of
from app.bandit.model import Array
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions, Wanted

SMALLEST_PROBABILITY = 1e-12
_MANY_POINTS = 4  # with so many randomised points each, some person's outcome should vary
POOLED_LEARNING = (
    "Probabilities that were learned from all participants together can make these intervals too "
    "narrow (Zhang et al. 2022); docs/simulation-results.md has the coverage in simulation."
)


class Question(NamedTuple):
    """What the user asks of a long table: which columns, which terms, and which effect."""

    roles: Roles = Roles()
    controls: Sequence[str] = ()
    moderators: Sequence[str] = ()
    lag: int = 0  # the outcome is that of so many decision points later
    by_message: bool = False  # the kinds of message are compared
    yes_or_no: bool = False  # the outcome must be 0 or 1, as for a relative risk
    factor: str | None = None  # the factor whose levels are compared
    keeps_missing: bool = False  # rows without an outcome stay, with NaN


class Selection(NamedTuple):
    """The rows that can be analysed, with what a report says about them and the other rows."""

    observations: Observations
    left_out: dict[str, int]  # the number of rows, by cause
    columns_used: dict[str, str]  # by role, the heading of the column that was used
    warnings: list[str]
    moderators: Formula
    values: dict[Variable, Values]  # each control's and moderator's values in the usable rows
    missing: Missing
    join: JoinReport | None


class Terms(NamedTuple):
    """A long table, with the controls and moderators that a question names."""

    long: LongTable
    controls: Formula
    moderators: Formula
    values: dict[Variable, Values]  # by row, with NaN where one is missing
    join: JoinReport | None


def read_observations(
    source: Source,
    question: Question,
    stated: ReadOptions | None = None,
    people_file: PeopleFile | None = None,
) -> Selection:
    """Read a long table, and select the randomised rows that have all that the question needs."""
    file = LongFile(source, question.roles, stated)
    required, optional = kinds.message_columns(file) if question.by_message else ([], [])
    if question.factor:
        required, optional = kinds.level_columns(file, question.factor)
    long, controls, moderators, values, join = read_terms(
        file, question, people_file, required, optional
    )
    if question.yes_or_no:
        is_binary = np.isin(long.outcomes, (0, 1)) | np.isnan(long.outcomes)
        long.insist("--outcome", is_binary, "must be 0 or 1 for a relative risk")
    long.table.raise_problems()

    outcomes, is_past_the_end = _lagged_outcomes(long, question.lag)
    not_drawn = _rows_not_drawn(long, question)
    if question.keeps_missing:  # an outcome that could never exist is not a missing one
        not_drawn["too near the end for the lag"] = is_past_the_end
        lacking = {}
    else:
        lacking = {f"no {long.table.display_names['--outcome']}": np.isnan(outcomes)}
    lacking |= {f"no {variable.heading}": is_nan(column) for variable, column in values.items()}
    usable, left_out = usable_rows(not_drawn | lacking)
    drawn, _ = usable_rows(not_drawn)
    missing = _check_outcomes(long, question, outcomes, drawn)
    long.warnings += _constant_outcome_warnings(long, outcomes, drawn)
    values = {variable: column[usable] for variable, column in values.items()}
    observations = Observations(
        participants=long.people[usable],
        outcomes=outcomes[usable],
        actions=long.actions[usable],
        probabilities=long.probabilities[usable],
        controls=design_of(controls, values),
        moderators=design_of(moderators, values),
    )
    if question.factor or question.by_message:
        read_kinds = kinds.levels_in if question.factor else kinds.messages_in
        observations = observations._replace(kinds=read_kinds(long, usable))
    warnings = list(dict.fromkeys(long.warnings + design_warnings(long, usable)))
    return Selection(
        observations=observations,
        left_out=left_out,
        columns_used=long.columns_used,
        warnings=warnings,
        moderators=moderators,
        values=values,
        missing=missing,
        join=join,
    )


def read_terms(
    file: LongFile,
    question: Question,
    people_file: PeopleFile | None,
    required: Wanted = (),
    optional: Wanted = (),
    *,
    outcome_is_final: bool = False,
    outcome_name: str | None = None,
) -> Terms:
    """Read the table with the question's variables, from whichever file has each of them.

    If there is an `outcome_name`, the outcome is that column of the people file.
    """
    join = Join(file, people_file)
    controls = Formula(question.controls, join)
    moderators = Formula(question.moderators, join)
    variables = list(dict.fromkeys(controls.variables + moderators.variables))
    long = file.read_long(
        [*join.left_to_trial(variable.heading for variable in variables), *required],
        [*optional, "policy", *file.design_columns("excluded", "to_come")],
        outcome_is_final,
    )
    join.read(long.table, long.everyone, outcome_name, variables)
    long.warnings += join.warnings
    ids = long.table.labels("--id") if people_file else []
    if outcome_name:
        long.outcomes = join.outcomes(ids)
        long.columns_used["outcome"] = join.outcome_heading
    values = {
        variable: join.values(variable, ids)
        if join.supplies(variable.heading)
        else values_of(long.table, variable, long.warnings)
        for variable in variables
    }
    return Terms(long, controls, moderators, values, join.report)


def _rows_not_drawn(long: LongTable, question: Question) -> dict[str, Mask]:
    """Return, by cause, the rows in which chance did not decide what is compared."""
    chances = long.probabilities
    causes = {"not available": ~long.available, **still_to_come(long)}
    if question.factor:
        has_level = kinds.has_level(long)
        return causes | {"no message": long.actions != 1, f"no {question.factor}": ~has_level}
    is_certain = np.minimum(chances, 1.0 - chances) < SMALLEST_PROBABILITY
    if (chances[long.available] == 1).any() and is_certain.all():
        raise BadTable("no row can be analysed: probability 0 or 1; try --factor or --arms")
    return causes | {"probability 0 or 1": is_certain}


def still_to_come(long: LongTable) -> dict[str, Mask]:
    """Return, under their cause, an export's rows that were decided ahead of the present."""
    if "--to_come" not in long.table.columns:
        return {}
    return {"still to come": np.array(long.table.labels("--to_come")) == "1"}


def _check_outcomes(long: LongTable, question: Question, outcomes: Array, drawn: Mask) -> Missing:
    """Return the shares of missing outcomes, and warn if their collection could fake an effect.

    The table is refused if only points with a message have an outcome.
    """
    has_come, _ = usable_rows({"not available": ~long.available, **still_to_come(long)})
    rows = has_come if question.factor else drawn
    actions = long.actions[rows]
    tallies = outcome_checks.tallies_by_action(
        long.people[rows], outcomes[rows], actions, long.probabilities[rows]
    )
    missing = outcome_checks.missing_by_action(tallies)
    if question.factor or question.by_message:
        _check_missing_by_kind(long, question, outcomes, drawn)
    if question.factor:
        return missing
    responses = Responses.among(outcomes[rows], actions)
    if missing.without_message == 1 and responses.need_a_message:
        raise BadTable(
            "no point without a message has an outcome, so there is nothing to compare; an "
            "outcome that can only happen after a message, such as a reply, shows no effect"
        )
    long.warnings += missing.warnings()
    if responses.need_a_message:
        long.warnings.append(outcome_checks.NEEDS_A_MESSAGE)
    return missing


def _check_missing_by_kind(
    long: LongTable, question: Question, outcomes: Array, drawn: Mask
) -> None:
    """Warn of each kind or level whose share of missing outcomes differs from the others'.

    A row that has no outcome need not name its kind.
    """
    column = kinds.LEVEL if question.factor else "--message"
    labels = np.array(long.table.categories(column), object)
    rows = drawn & (long.actions == 1) & labels.astype(bool)
    people = long.people[rows]
    is_missing = np.isnan(outcomes[rows]).astype(np.float64)
    labels = labels[rows]
    names = sorted(set(labels))
    compared = names[:1] if len(names) == 2 else names  # two kinds make only one comparison
    for name in compared:
        tally, others_tally = (
            outcome_checks.tally_missing(
                people, side.astype(np.float64), is_missing, np.ones(len(people))
            )
            for side in (labels == name, labels != name)
        )
        if outcome_checks.missing_shares_differ(tally, others_tally, len(names)):
            share = outcome_checks.missing_share(tally)
            others_share = outcome_checks.missing_share(others_tally)
            long.warnings.append(
                f"Outcomes are missing after {share:.0%} of the messages of the kind "
                f"{quoted(name)}, and after {others_share:.0%} of the others. That alone can make "
                "a difference between them."
            )


def _lagged_outcomes(long: LongTable, lag: int) -> tuple[Array, Mask]:
    """Return for each row the same person's outcome `lag` decision points later, or NaN.

    The mask marks the rows for which that point lies beyond the person's last one.
    """
    if not lag:
        return long.outcomes, np.zeros(len(long.outcomes), bool)
    timing = timing_of(long)
    timing.require(times=False, purpose="--lag counts them")
    places = list(zip(long.people.tolist(), timing.points.tolist(), strict=True))
    outcome_at = dict(zip(places, long.outcomes.tolist(), strict=True))
    last_points = np.zeros(long.people.max() + 1, np.intp)
    np.maximum.at(last_points, long.people, timing.points)
    outcomes = np.array([outcome_at.get((person, point + lag), np.nan) for person, point in places])
    return outcomes, timing.points + lag > last_points[long.people]


def _constant_outcome_warnings(long: LongTable, outcomes: Array, drawn: Mask) -> list[str]:
    """Warn if the outcome differs between people, but never between one person's many points."""
    known = drawn & np.isfinite(outcomes)
    some_outcome = np.full(long.people.max() + 1, np.nan)
    some_outcome[long.people[known]] = outcomes[known]
    has_outcome = np.isfinite(some_outcome)
    has_many_points = has_outcome[long.people[drawn]].sum() >= _MANY_POINTS * has_outcome.sum()
    is_constant = (outcomes[known] == some_outcome[long.people[known]]).all()
    if not (has_many_points and is_constant and len(set(some_outcome[has_outcome])) > 1):
        return []
    return [
        f"{long.columns_used['outcome']} has only one value for each participant. If it was "
        "measured once, at the end of the study, this analysis is not the right one: use --distal "
        "for a message's effect on it, or --arms."
    ]


def design_warnings(long: LongTable, usable: Mask) -> list[str]:
    """Warn of probabilities that may be learned from everyone, and of excluded people's rows."""
    table = long.table
    chances = long.probabilities[usable]
    warnings = []
    if "--excluded" in table.columns and "1" in np.array(table.labels("--excluded"))[usable]:
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    policies = set(table.labels("policy")) if "policy" in table.columns else set()
    if policies & {"rebandit", "blr"}:
        return [POOLED_LEARNING, *warnings]
    if not policies & {"fixed", "budget"} and chances.min() < chances.max():
        unexplained = "The probabilities vary, and the table does not say why."
        return [f"{unexplained} {POOLED_LEARNING}", *warnings]
    return warnings
