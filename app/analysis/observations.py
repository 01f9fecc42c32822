"""From a table in long form to the rows that can be analysed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.analysis import kinds, outcome_checks
from app.analysis.excursion import Observations
from app.analysis.long_table import LongFile, LongTable, Mask, Roles, usable_rows
from app.analysis.outcome_checks import Missing, Responses
from app.analysis.terms import Formula, Values, Variable
from app.analysis.timing import timing_of
from app.analysis.variables import design_of, values_of
from app.bandit.model import Array
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import Stated

SMALLEST_PROBABILITY = 1e-12
POOLED_LEARNING = (
    "Probabilities that were learned from all participants together can make these intervals too "
    "narrow (Zhang et al. 2022); docs/analysis.md has the coverage measured in simulation."
)


class Question(NamedTuple):
    roles: Roles = Roles()
    controls: Sequence[str] = ()
    moderators: Sequence[str] = ()
    lag: int = 0  # the outcome is that of so many decision points later
    by_message: bool = False
    yes_or_no: bool = False
    factor: str | None = None  # whose levels are compared


class Selection(NamedTuple):
    observations: Observations
    left_out: dict[str, int]  # rows, by cause
    served: dict[str, str]  # by role, its column
    warnings: list[str]
    moderators: Formula
    values: dict[Variable, Values]  # in the usable rows
    missing: Missing


def read_observations(
    content: bytes, question: Question, stated: Stated | None = None
) -> Selection:
    file = LongFile(content, question.roles, stated)
    formulas = [Formula(terms, file.header) for terms in (question.controls, question.moderators)]
    variables = list(dict.fromkeys(v for formula in formulas for v in formula.variables))
    long = _read(file, question, variables)
    values = {variable: values_of(long.table, variable, long.warnings) for variable in variables}
    if question.yes_or_no:
        is_binary = np.isin(long.outcomes, (0, 1)) | np.isnan(long.outcomes)
        long.insist("--outcome", is_binary, "must be 0 or 1 for a relative risk")
    long.table.raise_problems()

    outcomes = _later(long, question.lag) if question.lag else long.outcomes
    not_drawn = _rows_not_drawn(long, question)
    lacking = {f"no {long.table.called['--outcome']}": np.isnan(outcomes)}
    lacking |= {f"no {v.heading}": own != own for v, own in values.items()}  # NaN, in either kind
    usable, left_out = usable_rows(not_drawn | lacking)
    missing = _check_outcomes(long, question, outcomes, usable_rows(not_drawn)[0])
    values = {variable: own[usable] for variable, own in values.items()}
    observations = Observations(
        long.people[usable],
        outcomes[usable],
        long.actions[usable],
        long.probabilities[usable],
        design_of(formulas[0], values),
        design_of(formulas[1], values),
    )
    if question.factor or question.by_message:
        read_kinds = kinds.levels_in if question.factor else kinds.messages_in
        observations = observations._replace(kinds=read_kinds(long, usable))
    warnings = list(dict.fromkeys(long.warnings + _warnings(long, usable)))
    return Selection(observations, left_out, long.served, warnings, formulas[1], values, missing)


def _read(file: LongFile, question: Question, variables: list[Variable]) -> LongTable:
    required, optional = kinds.message_columns(file) if question.by_message else ([], [])
    if question.factor:
        required, optional = kinds.level_columns(file, question.factor)
    return file.read_long(
        [*(variable.heading for variable in variables), *required],
        [*optional, "policy", *file.design_columns("excluded")],
    )


def _rows_not_drawn(long: LongTable, question: Question) -> dict[str, Mask]:
    """By cause, the rows in which chance did not decide what is compared."""
    chances, causes = long.probabilities, {"not available": ~long.available}
    if question.factor:
        has_level = kinds.has_level(long)
        return causes | {"no message": long.actions != 1, f"no {question.factor}": ~has_level}
    is_certain = np.minimum(chances, 1.0 - chances) < SMALLEST_PROBABILITY
    if (chances[long.available] == 1).any() and is_certain.all():
        raise BadTable("no row can be analysed: probability 0 or 1; try --factor or --arms")
    return causes | {"probability 0 or 1": is_certain}


def _check_outcomes(long: LongTable, question: Question, outcomes: Array, drawn: Mask) -> Missing:
    """Warn if the way that outcomes go missing, or come about, could explain an effect."""
    rows = long.available if question.factor else drawn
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
    """Each kind against the others. A row that has no outcome need not name its kind."""
    column = kinds.LEVEL if question.factor else "--message"
    labels = np.array(long.table.categories(column), object)
    rows = drawn & (long.actions == 1) & labels.astype(bool)
    people, is_missing, labels = long.people[rows], np.isnan(outcomes[rows]) * 1.0, labels[rows]
    names = sorted(set(labels))
    for name in names[:1] if len(names) == 2 else names:
        its, others = (
            outcome_checks.tally_missing(people, side * 1.0, is_missing, np.ones(len(people)))
            for side in (labels == name, labels != name)
        )
        if outcome_checks.missing_shares_differ(its, others, len(names)):
            shares = map(outcome_checks.missing_share, (its, others))
            long.warnings.append(
                "Outcomes are missing after {:.0%} of the messages of the kind {name}, and after "
                "{:.0%} of the others. That alone can make a difference between them.".format(
                    *shares, name=quoted(name)
                )
            )


def _later(long: LongTable, lag: int) -> Array:
    timing = timing_of(long)
    timing.require(times=False, purpose="--lag counts them")
    places = list(zip(long.people.tolist(), timing.points.tolist(), strict=True))
    known = dict(zip(places, long.outcomes.tolist(), strict=True))
    return np.array([known.get((person, point + lag), np.nan) for person, point in places])


def _warnings(long: LongTable, usable: Mask) -> list[str]:
    table, chances, warnings = long.table, long.probabilities[usable], []
    if "--excluded" in table.columns and "1" in np.array(table.labels("--excluded"))[usable]:
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    policies = set(table.labels("policy")) if "policy" in table.columns else set()
    if policies & {"rebandit", "blr"}:
        return [POOLED_LEARNING, *warnings]
    if not policies & {"fixed", "budget"} and chances.min() < chances.max():
        unexplained = "The probabilities vary, and the table does not say why."
        return [f"{unexplained} {POOLED_LEARNING}", *warnings]
    return warnings
