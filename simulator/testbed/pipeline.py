"""Fit a cohort to cleaned diaries: a multinomial model and a set of covariates per user.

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
    """Two models' log losses for one user, on the rows that they were fitted to as in the paper."""

    multinomial: float
    perceptron: float


def build_cohort(diaries: list[Diary], seed: int, source: str) -> cohort.Cohort:
    """Fit each user's model. A user without one complete day can have none, and is left out."""
    rng = np.random.default_rng([seed, 1])
    users = []
    for diary in diaries:
        features, rewards = training_data(diary)
        if len(rewards):
            users.append(
                cohort.User(
                    classes=np.unique(rewards).astype(int).tolist(),
                    weights=fit_weights(features, rewards).round(8).tolist(),
                    covariates=_draw_covariates(diary, rng),
                )
            )
    if not users:
        raise BadTable("no user has a day with both a known action and a known cannabis_grams")
    return cohort.Cohort(source=source, users=users)


def training_data(diary: Diary) -> tuple[Array, Array]:
    """Return a user's training data: the features and rewards of days with nothing missing."""
    baseline = cohort.baseline_features(
        surveys=diary.surveys,
        app_seconds=diary.app_seconds,
        grams=diary.cannabis_grams * cohort.EVENING_USE,
        weekdays=diary.weekdays,
        days=np.arange(1.0, cohort.DAYS + 1),
    )
    features = np.hstack([baseline, diary.actions[:, np.newaxis] * baseline])
    complete = ~np.isnan(features).any(axis=1)
    return features[complete], diary.rewards[complete]


def fit_weights(features: Array, rewards: Array) -> Array:
    """Fit a multinomial model with the penalty ½‖β‖². Return a row for each class that occurs."""
    class_count = len(np.unique(rewards))
    if class_count == 1:
        return np.zeros((1, len(cohort.FEATURES)))
    # For two classes scikit-learn fits the rows' difference, on which that penalty is half as big.
    inverse_penalty = 2.0 if class_count == 2 else 1.0
    model = LogisticRegression(C=inverse_penalty, fit_intercept=False, max_iter=1_000, tol=1e-8)
    weights = np.asarray(model.fit(features, rewards).coef_, dtype=np.float64)
    return np.vstack([-weights, weights]) / 2.0 if class_count == 2 else weights


def compare_with_perceptron(diaries: list[Diary], seed: int) -> list[LogLosses]:
    """Return both models' log losses for each user who gave more than one class of reward."""
    losses = []
    for features, rewards in map(training_data, diaries):
        classes, labels = np.unique(rewards, return_inverse=True)
        if len(classes) > 1:
            network = MLPClassifier(
                hidden_layer_sizes=(7,),
                activation="logistic",
                max_iter=500,
                random_state=seed % 2**32,
            )
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                network.fit(features, labels)  # the paper stops it at 500 steps too
            multinomial = log_softmax(features @ fit_weights(features, rewards).T, axis=1)
            perceptron = network.predict_log_proba(features)
            observed = np.arange(len(labels)), labels
            losses.append(LogLosses(-multinomial[observed].mean(), -perceptron[observed].mean()))
    return losses


def _draw_covariates(diary: Diary, rng: np.random.Generator) -> cohort.Covariates:
    """Return a user's covariates. Mornings and absent days are drawn from the observed evenings."""
    recorded = ~np.isnan(diary.surveys)
    surveys = rng.choice(diary.surveys[recorded], (cohort.DAYS, 2))
    app_seconds = rng.choice(diary.app_seconds[recorded], (cohort.DAYS, 2))
    surveys[recorded, 1] = diary.surveys[recorded]
    app_seconds[recorded, 1] = diary.app_seconds[recorded]
    return cohort.make_covariates(surveys, app_seconds, _imputed_grams(diary))


def _imputed_grams(diary: Diary) -> Array:
    """Return each day's grams. A gap gets the user's mean on that weekday, or else overall."""
    grams = diary.cannabis_grams.copy()
    observed = ~np.isnan(grams)
    for day in np.flatnonzero(~observed):
        same_weekday = observed & (diary.weekdays == diary.weekdays[day])
        grams[day] = grams[same_weekday if same_weekday.any() else observed].mean()
    return grams
