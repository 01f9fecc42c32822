"""From a table in long form to the rows that can be analysed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.analysis.excursion import Kinds, Observations
from app.analysis.levels import has_level, level_columns, levels_in
from app.analysis.long_table import LARGEST, LongFile, LongTable, Mask, Roles, usable_rows
from app.analysis.terms import Formula, Values, Variable, spelling_warnings
from app.analysis.timing import timing_of
from app.bandit.model import Array
from app.tabular.grids import Labelled
from app.tabular.header import Column
from app.tabular.problems import BadTable
from app.tabular.reader import Stated

SMALLEST_PROBABILITY = 1e-12
POOLED_LEARNING = (
    "Probabilities that were learned from all participants together can make these intervals too "
    "narrow (Zhang et al. 2022); docs/analysis.md has the coverage measured in simulation."
)
_MESSAGE = Column("--message", "message", ("message_type", "message_kind", "kind"))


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


def read_observations(
    content: bytes, question: Question, stated: Stated | None = None
) -> Selection:
    file = LongFile(content, question.roles, stated)
    formulas = [Formula(terms, file.header) for terms in (question.controls, question.moderators)]
    variables = [variable for formula in formulas for variable in formula.variables]
    required = [variable.heading for variable in variables] + [_MESSAGE] * question.by_message
    needed, more = level_columns(question.factor) if question.factor else ([], [])
    long = file.read_long(
        [*required, *needed], ["policy", "excluded", "message_probability", *more]
    )
    values = {variable: _values(long, variable) for variable in dict.fromkeys(variables)}
    if question.yes_or_no:
        is_binary = np.isin(long.outcomes, (0, 1)) | np.isnan(long.outcomes)
        long.insist("--outcome", is_binary, "must be 0 or 1 for a relative risk")
    long.table.raise_problems()

    outcomes = _later(long, question.lag) if question.lag else long.outcomes
    chances = long.probabilities
    unfit = {"probability 0 or 1": np.minimum(chances, 1.0 - chances) < SMALLEST_PROBABILITY}
    if question.factor:
        unfit = {"no message": long.actions != 1, f"no {question.factor}": ~has_level(long)}
    elif (chances[long.available] == 1).any() and unfit["probability 0 or 1"].all():
        raise BadTable("no row can be analysed: probability 0 or 1; try --factor or --arms")
    usable, left_out = usable_rows(
        {
            "not available": ~long.available,
            **unfit,
            f"no {long.table.called['--outcome']}": np.isnan(outcomes),
            **{f"no {v.heading}": own != own for v, own in values.items()},  # NaN, in either kind
        }
    )
    values = {variable: own[usable] for variable, own in values.items()}
    for formula in formulas:
        formula.learn_levels(values)
    controls, moderators = (formula.columns(values) for formula in formulas)
    for name, column in (controls | moderators).items():
        if not (np.abs(column) <= LARGEST).all():
            raise BadTable(f"the term {name!r} is too large; rescale its columns")
    kinds = _kinds(long, usable) if question.by_message else None
    kinds = levels_in(long, usable) if question.factor else kinds
    randomised = long.people[usable], outcomes[usable], long.actions[usable], chances[usable]
    observations = Observations(*randomised, controls, moderators, kinds)
    warnings = long.warnings + _warnings(long, usable)
    return Selection(observations, left_out, long.served, warnings, formulas[1], values)


def _values(long: LongTable, variable: Variable) -> Values:
    """Categories are objects. What is missing is NaN."""
    table, name = long.table, variable.heading
    if variable.as_category:
        before = len(table.problems)
        numbers = long.numbers(name)
        is_labelled = any(isinstance(cell, Labelled) for cell in table.columns[name])
        if len(table.problems) == before and not is_labelled:
            return numbers.astype(object)
        del table.problems[before:]  # words among the numbers are categories too
    elif not table.is_text(name):
        return long.measures(name)
    texts = table.categories(name)
    long.warnings += spelling_warnings(name, filter(None, set(texts)))
    return np.array([np.nan if text is None else text for text in texts], object)


def _later(long: LongTable, lag: int) -> Array:
    timing = timing_of(long)
    timing.require(times=False, purpose="--lag counts them")
    places = list(zip(long.people.tolist(), timing.points.tolist(), strict=True))
    known = dict(zip(places, long.outcomes.tolist(), strict=True))
    return np.array([known.get((person, point + lag), np.nan) for person, point in places])


def _kinds(long: LongTable, usable: Mask) -> Kinds:
    table, sent = long.table, usable & (long.actions == 1)
    long.served["message"] = table.headings[_MESSAGE.name]
    labels = np.array([text or "" for text in table.categories(_MESSAGE.name)], object)
    long.insist(_MESSAGE.name, ~sent | (labels != ""), "must name the kind that was sent")
    stated = long.numbers("message_probability")
    if is_stated := "message_probability" in table.columns:
        long.insist("message_probability", ~sent | ((stated > 0) & (stated <= 1)), "must be 0 to 1")
    table.raise_problems()
    names = sorted(set(labels[sent]))
    if not names:
        raise BadTable("no message was sent in the usable rows")
    chosen = [sent & (labels == name) for name in names]
    shares = np.array([stated[rows].mean() if is_stated else rows.sum() for rows in chosen])
    shares = shares / shares.sum()
    if is_stated and any(np.ptp(stated[rows]) > SMALLEST_PROBABILITY for rows in chosen):
        long.warnings.append(
            "The kinds' shares changed during the trial. The weights allow for that only if every "
            "kind could be sent throughout."
        )
    indicators = np.column_stack(chosen)[usable].astype(np.float64)
    return Kinds(names, indicators, shares, stated[usable] if is_stated else indicators @ shares)


def _warnings(long: LongTable, usable: Mask) -> list[str]:
    table, chances, warnings = long.table, long.probabilities[usable], []
    if "excluded" in table.columns and "1" in np.array(table.labels("excluded"))[usable]:
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    policies = set(table.labels("policy")) if "policy" in table.columns else set()
    if policies & {"rebandit", "blr"}:
        return [POOLED_LEARNING, *warnings]
    if not policies & {"fixed", "budget"} and chances.min() < chances.max():
        unexplained = "The probabilities vary, and the table does not say why."
        return [f"{unexplained} {POOLED_LEARNING}", *warnings]
    return warnings
