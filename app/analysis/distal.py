"""One message's effect on an outcome at the end of the study (Qian 2025)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.excursion import Excursion
from app.analysis.join import JoinReport, has_outcome
from app.analysis.long_table import LongFile, LongTable, Mask, usable_rows
from app.analysis.memory import check_design_fits
from app.analysis.observations import (
    SMALLEST_PROBABILITY,
    Question,
    Terms,
    design_warnings,
    read_terms,
    still_to_come,
)
from app.analysis.people_file import PeopleFile
from app.analysis.regression import Regression, Rows, regress, rows_by_cluster, sums_by_cluster
from app.analysis.terms import Formula, Values, Variable, is_nan
from app.analysis.trial_file import Source
from app.analysis.variables import design_of
from app.analysis.working_models import predictions, predictors_of
from app.bandit.model import Array
from app.tabular.reader import ReadOptions
from app.trial.errors import Invalid

_FEW_PEOPLE = 30


class Distal(NamedTuple):
    """The effects on a final outcome, with what a report says about the rows."""

    excursion: Excursion
    participants: int
    rows_used: int
    share_available: float  # of the rows used; a message has no effect at the others
    left_out: dict[str, int]  # the number of rows, by cause
    columns_used: dict[str, str]
    adjusted_for: list[str]
    warnings: list[str]
    moderators: Formula
    values: dict[Variable, Values]  # each moderator's, in the rows used
    join: JoinReport | None


def distal_effect(
    source: Source,
    question: Question,
    stated: ReadOptions | None = None,
    people_file: PeopleFile | None = None,
) -> Distal:
    """Read a long table, and estimate the distal causal excursion effect."""
    outcome_name = question.roles.outcome if has_outcome(people_file, question.roles) else None
    file = LongFile(source, question.roles, stated, has_outcome=not outcome_name)
    terms = read_terms(
        file,
        question,
        people_file,
        optional=file.design_columns("arm") if file.is_export else [],
        outcome_is_final=not outcome_name,
        outcome_name=outcome_name,
    )
    long = terms.long
    long.table.raise_problems()
    used, left_out = _select_rows(terms)
    drawn = used & long.available
    if len(set(long.actions[drawn])) < 2:
        raise Invalid("not_estimable", "it needs randomised points with a message and without one")
    if np.ptp(long.outcomes[used]) == 0:
        raise Invalid("not_estimable", f"everyone's outcome is {long.outcomes[used][0]:g}")
    values = {variable: terms.values[variable][used] for variable in terms.moderators.variables}
    predictors, controls = _predictors(terms, used)
    fit = _regress_on_moderators(
        _contrasts(long, used, predictors), design_of(terms.moderators, values), long.people[used]
    )
    participants = len(np.unique(long.people[used]))
    if participants < _FEW_PEOPLE:
        long.warnings.append(
            f"With under {_FEW_PEOPLE} participants, these intervals may be too narrow: they have "
            "no correction for small samples."
        )
    return Distal(
        excursion=fit,
        participants=participants,
        rows_used=int(used.sum()),
        share_available=float(long.available[used].mean()),
        left_out=left_out,
        columns_used=long.columns_used,
        adjusted_for=controls,
        warnings=list(dict.fromkeys(long.warnings + design_warnings(long, drawn))),
        moderators=terms.moderators,
        values=values,
        join=terms.join,
    )


def _select_rows(terms: Terms) -> tuple[Mask, dict[str, int]]:
    """Return the rows that count, which the unavailable do too, and count the others by cause."""
    long = terms.long
    chances = long.probabilities
    is_certain = long.available & (np.minimum(chances, 1.0 - chances) < SMALLEST_PROBABILITY)
    is_drawn = long.available & ~is_certain
    # The unavailable points of an arm that never sends would only dilute the others' effect.
    if "--arm" in long.table.columns:
        _, arms = np.unique(long.table.labels("--arm"), return_inverse=True)
        never_drawn = np.bincount(arms, is_drawn)[arms] == 0
    else:
        has_certain = np.bincount(long.people, is_certain) > 0
        never_drawn = (has_certain & (np.bincount(long.people, is_drawn) == 0))[long.people]
    causes = {
        **still_to_come(long),
        "in an arm without randomised points": never_drawn,
        "probability 0 or 1": is_certain,
    }
    eligible, _ = usable_rows(causes)
    outcome = long.columns_used["outcome"]
    is_lost = np.isnan(long.outcomes)
    if lost := len(np.unique(long.people[eligible & is_lost])):
        long.warnings.append(
            f"Left out, since they have no {outcome}: {lost:,} of the participants. That can bias "
            "the effect, if messages change who stays."
        )
    causes[f"no {outcome}"] = is_lost
    for variable in terms.moderators.variables:
        is_unknown = is_nan(terms.values[variable])
        causes[f"no {variable.heading}"] = is_unknown
        if (is_unknown & eligible & ~is_lost & ~long.available).any():
            long.warnings.append(
                f"Unavailable points without {variable.heading} are left out, so these effects "
                "average over fewer zeros than an effect without that moderator does."
            )
    return usable_rows(causes)


def _predictors(terms: Terms, used: Mask) -> tuple[Array, list[str]]:
    """Return the predictors of the outcome in the rows used, and the names of the controls.

    A row that lacks a control stays, with the mean of every control. That costs only precision.
    """
    is_complete = used.copy()
    for variable in terms.controls.variables:
        is_complete &= ~is_nan(terms.values[variable])
        if not is_complete.any():
            raise Invalid("not_estimable", f"no usable row has {variable.heading} and the others")
    if lacking := int((used & terms.long.available & ~is_complete).sum()):
        terms.long.warnings.append(
            f"A control is missing at {lacking:,} of the randomised points. They were kept, with "
            "every control at its mean."
        )
    values = {
        variable: terms.values[variable][is_complete] for variable in terms.controls.variables
    }
    controls = design_of(terms.controls, values)
    of_complete = predictors_of(controls.values(), int(is_complete.sum()))
    predictors = np.tile(of_complete.mean(axis=0), (int(used.sum()), 1))
    predictors[is_complete[used]] = of_complete
    return predictors, list(controls)


def _contrasts(long: LongTable, used: Mask, predictors: Array) -> Array:
    """Return, for each row used, an unbiased estimate of the effect of a message there."""
    outcomes = long.outcomes[used]
    available = long.available[used]
    is_sent = available & (long.actions[used] == 1)
    chances = np.where(available, long.probabilities[used], 0.5)
    if_sent = predictions(predictors, outcomes, is_sent * 1.0)
    if_not = predictions(predictors, outcomes, ~is_sent * 1.0)
    weights = available * np.where(is_sent, 1 / chances, -1 / (1 - chances))
    contrasts: Array = weights * (outcomes - (1 - chances) * if_sent - chances * if_not)
    return contrasts


def _regress_on_moderators(
    contrasts: Array, moderators: dict[str, Array], people: NDArray[np.intp]
) -> Excursion:
    """Fit least squares, with errors clustered by person and not corrected for small samples."""
    names = ["intercept", *moderators]
    ones = np.ones(len(contrasts))
    design = np.column_stack([ones, *moderators.values()])
    members = rows_by_cluster(people)
    check_design_fits(len(design), len(members), len(names))
    fit = regress([Rows(design, contrasts, ones, people)], names)
    residuals = contrasts - design @ fit.estimates
    weights = np.linalg.pinv(design / np.linalg.norm(design, axis=0)).T
    influences = sums_by_cluster(weights, residuals[:, np.newaxis], members)[..., 0]
    influences /= np.linalg.norm(design, axis=0)
    fit = Regression(fit.estimates, influences.T @ influences, fit.degrees_of_freedom)
    return Excursion(fit.coefficients(names), [], fit, {"": fit})
