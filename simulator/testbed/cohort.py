"""A cohort: each user's reward model, the covariates that drive it, and their JSON file.

In the file, each user has `classes`, a row of 12 `weights` for each class, and perhaps
`covariates`. Without covariates, each participant gets synthetic ones.
"""

import json
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from app.bandit.model import Array
from app.tabular.decoding import decode
from app.trial.errors import Invalid
from app.trial.fields import Input, parse

DAYS = 30
MAX_APP_SECONDS = 700.0
BASELINE = ["intercept", "survey_completed", "app_use", "cannabis_use", "weekend", "day"]
FEATURES = BASELINE + [f"action:{name}" for name in BASELINE]

# The next trial's participants use half as much again, and two thirds of it in the evening.
MORNING_USE = 0.33 * 1.5
EVENING_USE = 0.67 * 1.5
_SATURDAY = 5

_Number = Annotated[float, Field(ge=-1e4, le=1e4)]
_Weight = Annotated[float, Field(ge=-50, le=50)]
_ByPoint = Annotated[list[_Number], Field(min_length=2 * DAYS, max_length=2 * DAYS)]


class Covariates(Input):
    """What drives a user's rewards, with an entry for each morning and evening of 30 days."""

    survey_completed: _ByPoint
    app_seconds: _ByPoint
    cannabis_grams: _ByPoint


class User(Input):
    """One user's multinomial logistic model of their reward."""

    model_config = ConfigDict(extra="ignore")

    classes: list[Literal[0, 1, 2, 3]] = Field(min_length=1)  # the rewards that they can give
    weights: list[list[_Weight]]  # a row per class; probabilities are the softmax
    covariates: Covariates | None = None

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        """Refuse classes that do not ascend, or weights without a full row for each class."""
        if self.classes != sorted(set(self.classes)):
            raise ValueError("classes must ascend")
        if [len(row) for row in self.weights] != [len(FEATURES)] * len(self.classes):
            raise ValueError(f"weights must have a row of {len(FEATURES)} for each class")
        return self


class Cohort(Input):
    """The user models that the testbed draws its participants from."""

    model_config = ConfigDict(extra="ignore")

    source: str = "Not stated."
    features: list[str] = FEATURES
    users: list[User] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_features(self) -> Self:
        """Refuse a file whose weights are for other features than the testbed's."""
        if self.features != FEATURES:
            raise ValueError(f"features: must be {', '.join(FEATURES)}")
        return self


def read_cohort(content: bytes) -> Cohort:
    """Parse and validate a cohort's JSON file."""
    return parse(Cohort, read_json(content))


def read_json(content: bytes) -> object:
    """Parse JSON in any common text encoding, and refuse it if it is not valid."""
    try:
        return json.loads(decode(content).text)
    except (ValueError, RecursionError) as error:
        raise Invalid("invalid_json", f"not valid JSON: {error}") from None


def baseline_features(
    surveys: Array, app_seconds: Array, grams: Array, weekdays: Array, days: Array
) -> Array:
    """Return a row of the six baseline features for each point, normalised as in the paper."""
    return np.column_stack(
        [
            np.ones(len(days)),
            surveys,
            (app_seconds - 350.0) / 350.0,
            (grams - 1.3) / 1.35,
            weekdays >= _SATURDAY,
            (days - 15.5) / 14.5,
        ]
    )


def make_covariates(surveys: Array, app_seconds: Array, daily_grams: Array) -> Covariates:
    """Return a user's covariates, with each day's grams split between morning and evening.

    `surveys` and `app_seconds` have a row per day, with the morning's value and the evening's.
    """
    return Covariates(
        survey_completed=surveys.astype(float).ravel().tolist(),
        app_seconds=app_seconds.ravel().tolist(),
        cannabis_grams=np.outer(daily_grams, [MORNING_USE, EVENING_USE]).ravel().tolist(),
    )
