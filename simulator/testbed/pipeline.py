"""From cleaned diaries to a cohort: a multinomial model and a set of covariates per user.

Each user gets an L2 multinomial regression on their complete days, in which a reward that they
never gave has probability 0. Unknown cannabis use is imputed by weekday, and mornings are drawn
from the user's evenings.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

from app.bandit.model import Array
from app.tabular.problems import BadTable
from simulator.testbed import cohort
from simulator.testbed.prior_study import Diary


class LogLosses(NamedTuple):
    """On the rows that both were fitted to, as in the paper."""

    multinomial: float
    perceptron: float


def build_cohort(diaries: list[Diary], seed: int, source: str) -> cohort.Cohort:
    """A user without one complete day can have no model, and is left out."""
    rng = np.random.default_rng([seed, 1])
    users = []
    for diary in diaries:
        features, rewards = evening_set(diary)
        if len(rewards):
            users.append(
                cohort.User(
                    classes=np.unique(rewards).astype(int).tolist(),
                    weights=fit_weights(features, rewards).round(8).tolist(),
                    covariates=_covariates(diary, rng),
                )
            )
    if not users:
        raise BadTable("no user has a day with both a known action and a known cannabis_grams")
    return cohort.Cohort(source=source, users=users)


def evening_set(diary: Diary) -> tuple[Array, Array]:
    """The features and rewards of the days on which nothing is missing."""
    baseline = cohort.baseline_features(
        diary.surveys,
        diary.app_seconds,
        diary.cannabis_grams * cohort.EVENING_USE,
        diary.weekdays,
        np.arange(1.0, cohort.DAYS + 1),
    )
    features = np.hstack([baseline, diary.actions[:, np.newaxis] * baseline])
    complete = ~np.isnan(features).any(axis=1)
    return features[complete], diary.rewards[complete]


def fit_weights(features: Array, rewards: Array) -> Array:
    """The multinomial model with the penalty ½‖β‖²: a row for each class that occurs."""
    classes = len(np.unique(rewards))
    if classes == 1:
        return np.zeros((1, len(cohort.FEATURES)))
    # For two classes scikit-learn fits the rows' difference, on which that penalty is half as big.
    strength = 2.0 if classes == 2 else 1.0
    model = LogisticRegression(C=strength, fit_intercept=False, max_iter=1_000, tol=1e-8)
    weights = np.asarray(model.fit(features, rewards).coef_, dtype=np.float64)
    return np.vstack([-weights, weights]) / 2.0 if classes == 2 else weights


def compare_with_perceptron(diaries: list[Diary], seed: int) -> list[LogLosses]:
    """For each user who gave more than one reward."""
    losses = []
    for features, rewards in map(evening_set, diaries):
        classes, labels = np.unique(rewards, return_inverse=True)
        if len(classes) > 1:
            network = MLPClassifier((7,), "logistic", max_iter=500, random_state=seed % 2**32)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                network.fit(features, labels)  # the paper stops it at 500 steps too
            logs = (
                log_softmax(features @ fit_weights(features, rewards).T, axis=1),
                network.predict_log_proba(features),
            )
            losses.append(LogLosses(*(-log[np.arange(len(labels)), labels].mean() for log in logs)))
    return losses


def _covariates(diary: Diary, rng: np.random.Generator) -> cohort.Covariates:
    """Mornings were not observed, so they and any absent days are drawn from the evenings."""
    recorded = ~np.isnan(diary.surveys)
    surveys, app = (
        rng.choice(v[recorded], (cohort.DAYS, 2)) for v in (diary.surveys, diary.app_seconds)
    )
    surveys[recorded, 1], app[recorded, 1] = diary.surveys[recorded], diary.app_seconds[recorded]
    return cohort.make_covariates(surveys, app, _imputed_grams(diary))


def _imputed_grams(diary: Diary) -> Array:
    """The user's mean on that weekday, or their overall mean where that is unknown too."""
    grams, known = diary.cannabis_grams.copy(), ~np.isnan(diary.cannabis_grams)
    for day in np.flatnonzero(~known):
        alike = known & (diary.weekdays == diary.weekdays[day])
        grams[day] = grams[alike if alike.any() else known].mean()
    return grams
