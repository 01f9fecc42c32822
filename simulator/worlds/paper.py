"""The paper's fifteen environments, and the participants of its testbed."""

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

_ACTION_INTERCEPT = len(BASELINE)  # its column among a user's weights
_DOSAGE_ROW = {recent_actions: row for row, recent_actions in enumerate(DOSAGES)}


class Environment(NamedTuple):
    """One of the paper's variants of the testbed: how strong messages are, and who habituates."""

    effect: float | None  # multiplies the action intercept; None leaves it as fitted
    tolerance: float = math.inf  # η: the lower, the stronger the habituation
    habituated_share: float = 0.0

    def weights(self, user: User) -> Array:
        """Return the user's weights, by reward class and feature, with this environment's effect.

        Before the action intercepts are multiplied, the smallest is swapped to reward 0, and those
        of rewards 2 and 3 are averaged.
        """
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
        """Return the dosage's weight for each reward class: its baseline weights' sum over η.

        The sign is chosen so that dosage favours the lowest class.
        """
        sums: Array = np.array(user.weights)[:, :_ACTION_INTERCEPT].sum(axis=1)
        return (-sums if sums[0] < 0 else sums) / self.tolerance


_EFFECTS = {"minimal": None, "low": 0.7, "high": 2.5}
# By the suffix of an environment's name: η, and the share of participants who habituate.
_HABITUATIONS = {
    "": (math.inf, 0.0),
    "-low50": (6.0, 0.5),
    "-low100": (6.0, 1.0),
    "-high50": (1.0, 0.5),
    "-high100": (1.0, 1.0),
}
ENVIRONMENTS = {
    effect_name + suffix: Environment(effect, tolerance, habituated_share)
    for effect_name, effect in _EFFECTS.items()
    for suffix, (tolerance, habituated_share) in _HABITUATIONS.items()
}


def miwaves_report(reward: int, used_cannabis: bool | None) -> dict[str, Any]:
    """Return the MiWaves report that earns this reward. Only a finished survey tells of use."""
    report: dict[str, Any] = {"finished_ema": reward >= 2, "app_use_flag": reward >= 1}
    if reward >= 2:
        report |= {"activity_question_response": reward == 3, "cannabis_use": used_cannabis}
    return report


@cache
def miwaves_turn(reward: float, used_cannabis: bool) -> Turn:
    """Return the turn whose MiWaves report gives the previous point this reward."""
    body = miwaves_report(int(reward), used_cannabis)
    return Turn(body, miwaves.read_report(body, ()), float(reward))


class RewardDistribution(NamedTuple):
    """The distribution of a user's reward at every point, before anything is drawn."""

    classes: Sequence[int]  # the rewards that the user can give
    probabilities: Array  # by action, point and class, at a dosage of 0
    dosage_multipliers: Array  # by dosage and class: they multiply the probabilities
    used_cannabis: list[bool]  # by point

    @classmethod
    def of(
        cls, user: User, covariates: Covariates, environment: Environment, days: int
    ) -> "RewardDistribution":
        """Work out the distribution for a trial of so many days, which starts on a Monday.

        A trial that outlasts the covariates repeats them.
        """
        points = 2 * days
        days_before = np.arange(2.0 * days) // 2
        grams = np.resize(covariates.cannabis_grams, points)
        features = baseline_features(
            surveys=np.resize(covariates.survey_completed, points),
            app_seconds=np.resize(covariates.app_seconds, points),
            grams=grams,
            weekdays=days_before % 7,
            days=np.minimum(days_before + 1, DAYS),
        )
        baseline, advantage = np.hsplit(environment.weights(user), 2)
        logits = np.array([features @ baseline.T, features @ (baseline + advantage).T])
        dosage_logits = np.outer(list(DOSAGES.values()), environment.dosage_weights(user))
        return cls(
            classes=user.classes,
            probabilities=softmax(logits, axis=-1),
            dosage_multipliers=np.exp(dosage_logits),
            used_cannabis=(grams > 0).tolist(),
        )


class PaperParticipant:
    """A participant of the paper's testbed, who follows one user's multinomial reward model."""

    def __init__(
        self, participant_id: str, distribution: RewardDistribution, uniforms: Array
    ) -> None:
        """Take a uniform draw for each point in advance, so that policies compare in pairs."""
        self.id = participant_id
        self.actions: list[int] = []
        self.rewards: list[float] = []
        self.start_date = FIRST_DAY
        self.attributes: State = {}
        self._classes = distribution.classes
        self._probabilities = distribution.probabilities
        self._dosage_multipliers = distribution.dosage_multipliers
        self._used_cannabis = distribution.used_cannabis
        self._recent_actions: tuple[int, ...] = next(iter(DOSAGES))  # the latest first; all 0
        self._uniforms = uniforms.tolist()
        # Without habituation, each action's reward can be worked out now, for all points at once.
        self._rewards_by_action: list[list[int]] | None = None
        if (self._dosage_multipliers == 1).all():
            cumulative = self._probabilities.cumsum(axis=-1)
            passed = cumulative[..., :-1] <= (uniforms * cumulative[..., -1])[..., np.newaxis]
            self._rewards_by_action = np.array(self._classes)[passed.sum(axis=-1)].tolist()

    def turn(self) -> Turn:
        """Return the MiWaves report on the previous point. The first report is empty."""
        if not self.rewards:
            return miwaves_turn(0, False)
        return miwaves_turn(self.rewards[-1], self._used_cannabis[len(self.rewards) - 1])

    def respond(self, action: int, levels: Levels | None = None) -> None:
        """Earn the current point's reward under this action. It is reported with the next turn."""
        step = len(self.rewards)
        self.actions.append(action)
        if self._rewards_by_action:
            self.rewards.append(self._rewards_by_action[action][step])
            return
        multipliers = self._dosage_multipliers[_DOSAGE_ROW[self._recent_actions]]
        unnormalised = self._probabilities[action, step] * multipliers
        *thresholds, total = accumulate(unnormalised.tolist())
        self._recent_actions = (action, *self._recent_actions[:-1])
        self.rewards.append(self._classes[bisect_right(thresholds, self._uniforms[step] * total)])

    def true_effects(self) -> Array:
        """Return what a message would have added to the expected reward, at each point so far."""
        window = len(self._recent_actions)
        padded_actions = [0] * window + self.actions
        dosage_rows = [
            _DOSAGE_ROW[tuple(reversed(padded_actions[step : step + window]))]
            for step in range(len(self.actions))
        ]
        multipliers = self._dosage_multipliers[dosage_rows]
        unnormalised = self._probabilities[:, : len(dosage_rows)] * multipliers
        without_message, with_message = unnormalised @ self._classes / unnormalised.sum(axis=-1)
        return np.asarray(with_message - without_message)


def draw_participants(
    cohort: Cohort, environment: Environment, count: int, days: int, seed: int
) -> list[PaperParticipant]:
    """Draw `count` participants from the cohort, with replacement. The first ones habituate."""
    rng = np.random.default_rng(seed)
    user_indices = rng.integers(len(cohort.users), size=count)
    habituated_count = round(environment.habituated_share * count)
    without_habituation = Environment(environment.effect)
    distributions: dict[
        tuple[int, Environment], RewardDistribution
    ] = {}  # a cache, by user and environment
    participants = []
    for number, participant_id in enumerate(participant_ids(count)):
        user = cohort.users[user_indices[number]]
        user_environment = environment if number < habituated_count else without_habituation
        key = user_indices[number], user_environment
        # Stand-in covariates are drawn anew for each participant.
        if key not in distributions or not user.covariates:
            always_finishes = user.classes[0] >= 2
            covariates = user.covariates or stand_in_covariates(always_finishes, rng)
            distributions[key] = RewardDistribution.of(user, covariates, user_environment, days)
        participants.append(
            PaperParticipant(participant_id, distributions[key], rng.random(2 * days))
        )
    return participants


class PaperPopulation(NamedTuple):
    """The paper's testbed, with a cohort of user models to draw from."""

    cohort: Cohort

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[PaperParticipant]:
        """Draw `count` participants from the cohort, in the environment with this name."""
        return draw_participants(self.cohort, ENVIRONMENTS[environment], count, protocol.days, seed)

    def description(self) -> str:
        """Return sentences on the cohort's size and source, for a report."""
        users = self.cohort.users
        text = f"They are drawn from {len(users)} user models. Their source: {self.cohort.source}"
        if not all(user.covariates for user in users):
            text += " Their covariates are synthetic."
        return text

    def identity(self) -> str:
        """Return the user models as JSON, to tell populations apart."""
        return self.cohort.model_dump_json(include={"users"})
