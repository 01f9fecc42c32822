"""The excursion effect where outcomes are missing at random (Shi and Dempsey; Yu and Qian).

Under each action, every row gets a stand-in for its outcome: the outcome's prediction, plus the
row's residual over its chance of having this action and a known outcome. Its mean is right if
either the prediction or that chance is.
"""

from collections.abc import Iterable

import numpy as np

from app.analysis.excursion import Excursion, Observations
from app.analysis.likelihood import fitted_chances
from app.analysis.long_table import Mask
from app.analysis.regression import (
    Coefficient,
    Regression,
    Rows,
    regress,
    rows_by_cluster,
    sums_by_cluster,
)
from app.analysis.tipping import Sensitivity, Side, sensitivity_of
from app.analysis.working_models import predictions, predictors_of
from app.bandit.model import Array
from app.trial.errors import Invalid

_UNLIKELY_TO_BE_KNOWN = 0.05
_MOST_STEPS = 100
_ACCURACY = 1e-10  # the search ends when no row's log risk moves by this much


class _ActionModels:
    """The models of the outcome and of its being known, with a message or else without one."""

    def __init__(self, data: Observations, predictors: Array, action: int) -> None:
        self.name = "with a message" if action else "without a message"
        self._predictors = predictors
        self.rows = data.actions == action
        self.is_known = self.rows & np.isfinite(data.outcomes)
        self._check_every_term_has_outcomes(data)
        self.action_weights = self.rows / (data.probabilities if action else 1 - data.probabilities)
        self._fit_weights = self.action_weights * self.is_known
        self.predicted = predictions(predictors, data.outcomes, self._fit_weights)
        self._residuals = np.where(self.is_known, data.outcomes - self.predicted, 0.0)
        self.chances = np.ones(len(predictors))  # of a known outcome, in this action's rows
        if not self.is_known[self.rows].all():
            known = self.is_known[self.rows].astype(np.float64)
            self.chances[self.rows] = fitted_chances(predictors[self.rows], known)
        self._weights = self._fit_weights / np.where(self.is_known, self.chances, 1.0)
        self.outcomes: Array = self.predicted + self._weights * self._residuals

    def model_scores(self, multipliers: Array) -> Array:
        """Return, by row, what fitting the two models adds to the error of multipliersᵀ·outcomes.

        Without this, an interval would hold only if both models were right.
        """
        predictors = self._predictors
        doubt = 1.0 - self.chances
        # For each model: its information's weights, its residuals, and the stand-ins' slopes.
        models = [
            (self._fit_weights, self._fit_weights * self._residuals, 1.0 - self._weights),
            (
                self.chances * doubt,
                self.rows * (self.is_known - self.chances),
                -self._weights * self._residuals * doubt,
            ),
        ]
        scores = np.zeros_like(multipliers)
        for weights, residuals, slopes in models:
            information = predictors.T * weights @ predictors
            effects = np.linalg.lstsq(information, predictors.T * slopes @ multipliers, 1e-9)[0]
            scores += residuals[:, np.newaxis] * (predictors @ effects)
        return scores

    def _check_every_term_has_outcomes(self, data: Observations) -> None:
        """Refuse if the known outcomes leave a term's coefficient open, so that it has no model."""
        if not self.is_known.any():
            raise Invalid("not_estimable", f"no point {self.name} has an outcome")
        if _rank(self._predictors.T, self.is_known) == self._predictors.shape[1]:
            return
        columns = [self._predictors[:, 0]]
        everywhere = np.ones_like(self.is_known)
        for term, values in (data.controls | data.moderators).items():
            columns.append((values - values.mean()) / (values.std() or 1.0))
            if _rank(columns, self.is_known) < _rank(columns, everywhere):
                raise Invalid(
                    "not_estimable",
                    f"among the known outcomes {self.name}, the term {term!r} is constant, or "
                    "follows from the other terms; merge its rare categories, or leave it out",
                )


class DoublyRobust:
    """The fitted models of a trial's randomised points, some of whose outcomes are NaN."""

    def __init__(self, data: Observations) -> None:
        self._data = data
        self._members = rows_by_cluster(data.participants)
        terms = [*data.controls.values(), *data.moderators.values()]
        predictors = predictors_of(terms, len(data.outcomes))
        self._with, self._without = (_ActionModels(data, predictors, action) for action in (1, 0))
        self._known = data.outcomes[np.isfinite(data.outcomes)]
        if self._known.min() == self._known.max():
            raise Invalid("not_estimable", f"every known outcome is {self._known[0]:g}")
        coefficients = predictors.shape[1] + 1 + len(data.moderators)
        self._freedom = len(self._members) - coefficients
        if self._freedom < 1:
            raise Invalid(
                "not_estimable",
                f"{coefficients} coefficients need more than {coefficients} participants with "
                f"usable rows; there are {len(self._members)}",
            )
        self._ones = predictors[:, :1]

    def effects(self, relative: bool = False) -> Excursion:
        """Estimate the effect and its moderation. If `relative`, as logs of relative risks."""
        terms = ["intercept", *self._data.moderators]
        design = np.column_stack([self._ones, *self._data.moderators.values()])
        # Least squares on any outcome that varies refuses the terms that cannot be estimated.
        regress(
            [Rows(design, self._data.actions, self._ones[:, 0], self._data.participants)], terms
        )
        scale = np.linalg.norm(design, axis=0)
        if relative:
            estimates, influences = self._log_risk_ratios(design / scale)
        else:
            estimates, influences = self._regression(design / scale, 1.0, -1.0)
        influences /= scale
        fit = Regression(estimates / scale, influences.T @ influences, self._freedom)
        return Excursion(fit.coefficients(terms), [], fit, {"": fit})

    def mean_outcome_under(self, probability: float) -> Coefficient:
        """Estimate a point's mean outcome, had it alone been randomised with this probability."""
        estimates, influences = self._regression(self._ones, probability, 1.0 - probability)
        fit = Regression(estimates, influences.T @ influences, self._freedom)
        return fit.coefficients(["mean"])[0]

    def sensitivity(self) -> Sensitivity:
        """Return how the average effect, as a difference, depends on the missing outcomes."""
        effect, effect_influences = self._regression(self._ones, 1.0, -1.0)
        estimates = [effect[0]]
        influences = [effect_influences]
        sides = []
        for models in (self._with, self._without):
            is_missing = models.rows & ~models.is_known
            weights = models.action_weights / models.action_weights.sum()
            share = weights @ is_missing
            typical = is_missing if is_missing.any() else models.rows
            mean = float(np.average(models.predicted[typical], weights=weights[typical]))
            sides.append(Side(models.name, int(is_missing.sum()), int(models.rows.sum()), mean))
            estimates.append(share)
            influences.append(self._by_person((weights * (is_missing - share))[:, np.newaxis]))
        return sensitivity_of(
            (sides[0], sides[1]),
            np.array(estimates),
            np.hstack(influences),
            self._freedom,
            self._known,
        )

    def warnings(self) -> list[str]:
        """Warn of what leaves the estimate resting on few outcomes, or on none of the controls."""
        warnings = []
        if len(self._known) == len(self._ones):
            warnings.append("No outcome is missing at the points that were analysed.")
        elif not (self._data.controls or self._data.moderators):
            warnings.append(
                "Without --controls, the estimate is the one that leaves the missing outcomes out. "
                "Name what predicts the outcome, and its being missing."
            )
        chances = np.minimum(self._with.chances, self._without.chances)
        if unlikely := int((chances < _UNLIKELY_TO_BE_KNOWN).sum()):
            warnings.append(
                f"At {unlikely:,} of the points, an outcome had under a "
                f"{_UNLIKELY_TO_BE_KNOWN:.0%} chance of being known. There, the estimate rests on "
                "the outcome's model and on a few heavy rows, and its interval may be too narrow."
            )
        return warnings

    def _regression(self, design: Array, if_sent: float, if_not: float) -> tuple[Array, Array]:
        """Regress a weighted sum of the two stand-ins. Return the estimates and the influences."""
        outcomes = if_sent * self._with.outcomes + if_not * self._without.outcomes
        estimates = np.asarray(np.linalg.lstsq(design, outcomes)[0], np.float64)
        scores = design * (outcomes - design @ estimates)[:, np.newaxis]
        scores += self._with.model_scores(if_sent * design)
        scores += self._without.model_scores(if_not * design)
        return estimates, self._influences(design, design, scores)

    def _log_risk_ratios(self, design: Array) -> tuple[Array, Array]:
        """Solve designᵀ·(Y₁·exp(−design·β) − Y₀) = 0 for the stand-ins, by Newton's method."""
        estimates = np.zeros(design.shape[1])
        for _ in range(_MOST_STEPS):
            removal = np.exp(-design @ estimates)[:, np.newaxis]
            slopes = design * removal * self._with.outcomes[:, np.newaxis]
            scores = slopes - design * self._without.outcomes[:, np.newaxis]
            try:
                step = np.linalg.solve(design.T @ slopes, scores.sum(axis=0))
                length = np.abs(design @ step).max()
                if length < _ACCURACY:
                    scores += self._with.model_scores(design * removal)
                    scores += self._without.model_scores(-design)
                    return estimates, self._influences(design, slopes, scores)
            except np.linalg.LinAlgError:
                break
            estimates += step / max(1.0, length)
        raise Invalid(
            "not_estimable",
            "no relative risk fits: the outcome must sometimes be 1 with and without a message, in "
            "every category of the moderators",
        )

    def _influences(self, design: Array, slopes: Array, scores: Array) -> Array:
        """Return each person's part in the error, with Mancl and DeRouen's correction."""
        breads_without = design.T @ slopes - sums_by_cluster(design, slopes, self._members)
        solved = np.linalg.solve(breads_without, self._by_person(scores)[..., np.newaxis])
        return np.asarray(solved[..., 0], np.float64)

    def _by_person(self, values: Array) -> Array:
        """Sum each person's rows."""
        return sums_by_cluster(values, self._ones, self._members)[..., 0]


def _rank(columns: Iterable[Array], rows: Mask) -> int:
    """Return how many of these standardised columns are independent within the rows."""
    return int(np.linalg.matrix_rank(np.column_stack(list(columns))[rows], rtol=1e-9))
