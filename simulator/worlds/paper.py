"""The paper's fifteen environments, and the participants who live in them."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from app.bandit.model import Array
from app.trial.protocol.protocol import Protocol
from app.trial.states import miwaves
from app.trial.states.design import State
from app.trial.states.dosage import DOSAGES
from simulator.testbed.cohort import BASELINE, DAYS, Cohort, Covariates, User, baseline_features
from simulator.testbed.synthetic import stand_in_covariates
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import Levels, Turn, participant_ids

_ACTION_INTERCEPT = len(BASELINE)
_DOSAGE_ROW = {recent: row for row, recent in enumerate(DOSAGES)}


class Environment(NamedTuple):
    effect: float | None  # multiplies the action intercept; None leaves it as fitted
    tolerance: float = math.inf  # η: the lower, the stronger the habituation
    habituated_share: float = 0.0

    def weights(self, user: User) -> Array:
        weights = np.array(user.weights)
        if self.effect is not None:
            intercepts = weights[:, _ACTION_INTERCEPT]
            if user.classes[0] == 0:
                smallest = int(intercepts.argmin())
                intercepts[[0, smallest]] = intercepts[[smallest, 0]]
            if user.classes[-2:] == [2, 3]:
                intercepts[-2:] = intercepts[-2:].mean()
            intercepts *= self.effect
        return weights

    def dosage_weights(self, user: User) -> Array:
        sums: Array = np.array(user.weights)[:, :_ACTION_INTERCEPT].sum(axis=1)
        return (-sums if sums[0] < 0 else sums) / self.tolerance


ENVIRONMENTS = {
    effect_name + suffix: Environment(effect, *habituation)
    for effect_name, effect in {"minimal": None, "low": 0.7, "high": 2.5}.items()
    for suffix, habituation in {
        "": (math.inf, 0.0),
        "-low50": (6.0, 0.5),
        "-low100": (6.0, 1.0),
        "-high50": (1.0, 0.5),
        "-high100": (1.0, 1.0),
    }.items()
}


def report_of(reward: int, used_cannabis: bool | None) -> dict[str, Any]:
    """The MiWaves report that earns this reward. Only a finished survey tells of cannabis."""
    report: dict[str, Any] = {"finished_ema": reward >= 2, "app_use_flag": reward >= 1}
    if reward >= 2:
        report |= {"activity_question_response": reward == 3, "cannabis_use": used_cannabis}
    return report


@cache
def miwaves_turn(reward: float, used_cannabis: bool) -> Turn:
    body = report_of(int(reward), used_cannabis)
    return Turn(body, miwaves.read_report(body, ()), float(reward))


class Habits(NamedTuple):
    """What follows from a user model and its covariates, before any luck."""

    classes: Sequence[int]
    odds: Array  # by action, point and class
    tilts: Array  # by dosage and class
    used_cannabis: list[bool]

    @classmethod
    def of(cls, user: User, known: Covariates, environment: Environment, days: int) -> "Habits":
        # A trial starts on a Monday. One that outlasts the covariates repeats them.
        days_before = np.arange(2.0 * days) // 2
        surveys, app, grams = (
            np.resize(values, 2 * days)
            for values in (known.survey_completed, known.app_seconds, known.cannabis_grams)
        )
        day = np.minimum(days_before + 1, DAYS)
        features = baseline_features(surveys, app, grams, days_before % 7, day)
        baseline, advantage = np.hsplit(environment.weights(user), 2)
        logits = np.array([features @ baseline.T, features @ (baseline + advantage).T])
        tilts = np.exp(np.outer(list(DOSAGES.values()), environment.dosage_weights(user)))
        return cls(user.classes, softmax(logits, axis=-1), tilts, (grams > 0).tolist())


class Participant:
    """One draw from the cohort. Its luck is fixed in advance, so policies compare in pairs."""

    def __init__(self, participant_id: str, habits: Habits, luck: Array) -> None:
        self.id = participant_id
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self.start_date = FIRST_DAY
        self.attributes: State = {}
        self._classes, self._odds, self._tilts, self._used_cannabis = habits
        self._recent: tuple[int, ...] = next(iter(DOSAGES))
        self._luck = luck.tolist()
        # Without habituation, each action's reward can be worked out now, for all points at once.
        self._foretold: list[list[int]] | None = None
        if (habits.tilts == 1).all():
            sums = self._odds.cumsum(axis=-1)
            passed = sums[..., :-1] <= (luck * sums[..., -1])[..., np.newaxis]
            self._foretold = np.array(habits.classes)[passed.sum(axis=-1)].tolist()

    def turn(self) -> Turn:
        """The first report is empty."""
        if not self.rewards:
            return miwaves_turn(0, False)
        return miwaves_turn(self.rewards[-1], self._used_cannabis[len(self.rewards) - 1])

    def respond(self, action: int, levels: Levels | None = None) -> None:
        step = len(self.rewards)
        self.actions.append(action)
        if self._foretold:
            self.rewards.append(self._foretold[action][step])
            return
        odds = self._odds[action, step] * self._tilts[_DOSAGE_ROW[self._recent]]
        *thresholds, total = accumulate(odds.tolist())
        self._recent = (action, *self._recent[:-1])
        self.rewards.append(self._classes[bisect_right(thresholds, self._luck[step] * total)])

    def true_effects(self) -> Array:
        """At each point so far, what a message would have added to the expected reward."""
        padded = [0] * len(self._recent) + self.actions
        rows = [
            _DOSAGE_ROW[tuple(reversed(padded[step : step + len(self._recent)]))]
            for step in range(len(self.actions))
        ]
        odds = self._odds[:, : len(rows)] * self._tilts[rows]
        without, sent = odds @ self._classes / odds.sum(axis=-1)
        return np.asarray(sent - without)


def draw_participants(
    cohort: Cohort, environment: Environment, count: int, days: int, seed: int
) -> list[Participant]:
    """With replacement."""
    rng, unaffected = np.random.default_rng(seed), Environment(environment.effect)
    chosen = zip(participant_ids(count), rng.integers(len(cohort.users), size=count), strict=True)
    habits: dict[tuple[int, Environment], Habits] = {}
    participants = []
    for number, (name, at) in enumerate(chosen):
        user = cohort.users[at]
        own = environment if number < round(environment.habituated_share * count) else unaffected
        if (at, own) not in habits or not user.covariates:  # stand-ins are drawn for each
            known = user.covariates or stand_in_covariates(user.classes[0] >= 2, rng)
            habits[at, own] = Habits.of(user, known, own, days)
        participants.append(Participant(name, habits[at, own], rng.random(2 * days)))
    return participants


class PaperPopulation(NamedTuple):
    cohort: Cohort

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[Participant]:
        return draw_participants(self.cohort, ENVIRONMENTS[environment], count, protocol.days, seed)

    def description(self) -> str:
        users, source = self.cohort.users, self.cohort.source
        stand_ins = "" if all(u.covariates for u in users) else " Their covariates are synthetic."
        return f"They are drawn from {len(users)} user models. Their source: {source}{stand_ins}"

    def identity(self) -> str:
        return self.cohort.model_dump_json(include={"users"})
