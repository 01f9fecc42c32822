"""Synthetic stand-ins for the SARA records, which are not public.

The constants are calibrated on published facts and the random policy alone: see
docs/simulation-results.md.
"""

import csv
import io
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.special import expit, logit

from app.bandit.model import Array
from simulator.testbed.cohort import DAYS, MAX_APP_SECONDS, Cohort, Covariates, make_covariates
from simulator.testbed.prior_study import COLUMNS, WEEKDAYS, read_prior_study

SOURCE = "Synthetic: made by a seeded generator, and fitted like a prior study's records."

_USERS = 70
_SEED = 237
_COMPLETION_BETA = (4.8, 1.15)  # the Beta distribution of a user's share of finished surveys
_STAND_IN_COMPLETION_BETA = (4.8, 1.9)  # the same, for stand-in covariates
_MESSAGE_EFFECT = (0.7, 0.3)  # the mean and sd of a user's effect on the log odds of finishing
_BROWSER_SHARE = 0.5  # the share of users who open the app without finishing a survey
_BROWSING_RATE = 0.4  # the share of days on which they do so
_DILIGENT_SHARE = 0.6  # the share of users who mostly answer the weekly cannabis survey
_DILIGENT_ANSWER_RATE = 0.9
_OTHERS_ANSWER_RATE = 0.1


@cache
def default_cohort() -> Cohort:
    """Return the cohort that is fitted to the synthetic prior study."""
    from simulator.testbed.pipeline import build_cohort  # scikit-learn is slow to load

    study = read_prior_study(synthetic_records().encode(), _SEED)
    return build_cohort(study.diaries, _SEED, SOURCE)


def synthetic_records() -> str:
    """Return a synthetic prior study of 70 users as CSV. It is the same every time."""
    rng = np.random.default_rng(_SEED)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for number in range(1, _USERS + 1):
        writer.writerows((f"synthetic-{number:02}", *row) for row in _draw_user_rows(rng))
    return text.getvalue()


def stand_in_covariates(always_finishes: bool, rng: np.random.Generator) -> Covariates:
    """Draw covariates for a user model that comes without any.

    `always_finishes` is for a user whose rewards show that they finish every survey.
    """
    completion = rng.beta(*_STAND_IN_COMPLETION_BETA)
    surveys = rng.random((DAYS, 2)) < (1.0 if always_finishes else completion)
    session_seconds = rng.lognormal(4.8, 0.8, (DAYS, 2))
    browsing = rng.random((DAYS, 2)) < 0.1
    app_seconds = np.minimum(session_seconds * (surveys | browsing), MAX_APP_SECONDS)
    return make_covariates(surveys.astype(float), app_seconds, _draw_daily_grams(rng))


def _draw_user_rows(rng: np.random.Generator) -> Iterator[tuple[object, ...]]:
    """Yield one synthetic user's row for each day, in the order of COLUMNS after the id."""
    calendar_days = rng.integers(7) + np.arange(DAYS)
    actions = rng.integers(2, size=DAYS)
    log_odds = logit(rng.beta(*_COMPLETION_BETA)) + rng.normal(*_MESSAGE_EFFECT) * (actions - 0.5)
    surveys = rng.random(DAYS) < expit(log_odds)
    would_browse = rng.random(DAYS) < _BROWSING_RATE
    is_browser = rng.random() < _BROWSER_SHARE
    app_seconds = rng.lognormal(4.8, 0.8, DAYS) * (surveys | (would_browse & is_browser))
    grams = _draw_daily_grams(rng)
    weekly_uniforms = rng.random(DAYS // 7 + 2)
    is_diligent = rng.random() < _DILIGENT_SHARE
    answered = weekly_uniforms < (_DILIGENT_ANSWER_RATE if is_diligent else _OTHERS_ANSWER_RATE)
    unsure = rng.random(DAYS) < 0.03
    for day in range(DAYS):
        week, weekday = divmod(calendar_days[day], 7)
        if not answered[week]:
            use = "Unknown"
        elif unsure[day]:
            use = "Not sure"
        else:
            use = f"{grams[day]:g}"
        action = actions[day] if day else ""  # the first day was not randomised
        weekday_name = WEEKDAYS[weekday].title()
        yield day + 1, weekday_name, use, round(app_seconds[day]), int(surveys[day]), action


def _draw_daily_grams(rng: np.random.Generator) -> Array:
    """Draw one user's grams of cannabis on each day, with 0 on the days without use."""
    amounts = rng.choice([0.25, 0.5, 1, 1.5, 2, 2.5], DAYS, p=[0.4, 0.28, 0.2, 0.06, 0.03, 0.03])
    used = rng.random(DAYS) < rng.beta(0.6, 1.3)
    return np.asarray(amounts * used, dtype=np.float64)
