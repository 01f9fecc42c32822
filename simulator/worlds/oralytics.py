"""The tooth-brushing testbeds of Trella et al.: V2 (2024), and V4 (2025), fitted to their trial.

The rules are the published ones. The people's parameters belong to their authors.
"""

import math
from collections.abc import Sequence
from datetime import timedelta
from operator import mul
from statistics import fmean

import numpy as np
from pydantic import BaseModel
from scipy.special import expit, ndtri, pdtrik

from app.trial.protocol.protocol import Protocol
from simulator.trial import FIRST_DAY
from simulator.worlds.interface import participant_ids
from simulator.worlds.scripted import Script, ScriptedParticipant

V2_PARTICIPANTS = 70
_POINTS_PER_WEEK = 14
_MAX_SECONDS = 180
_DECAY = [(13 / 14) ** lag for lag in reversed(range(_POINTS_PER_WEEK))]
_RECENCY_WEIGHTS = [weight / sum(_DECAY) for weight in _DECAY]


class Brusher(BaseModel):
    """One person's model of whether they skip brushing, and for how long they brush otherwise."""

    # Weights of the features: for skipping, for the length, and for a message's effect on each.
    skip: list[float]
    length: list[float]
    skip_effect: list[float]
    length_effect: list[float]
    root_sd: float | None = None  # the sd of the length's square root; None for a Poisson length
    first_day: int = 0  # the day on which they entered the real trial
    opens_app: float = 0.7  # the chance of opening the app on a day

    def brushing_seconds(
        self,
        features: Sequence[float],
        message_strength: float,
        skip_effect_sign: int,
        uniforms: Sequence[float],
    ) -> float:
        """Return how long they brush at one point, as decided by two uniform draws.

        `message_strength` is 0 without a message, and otherwise the strength that messages have
        left. V4 gives `skip_effect` as more skipping, and V2 as less: their signs are −1 and 1.
        """
        skip_logit = _dot(self.skip, features)
        length = _dot(self.length, features)  # on the scale of its log, or of its square root
        if message_strength:
            skip_reduction = skip_effect_sign * _dot(self.skip_effect, features)
            skip_logit -= message_strength * max(skip_reduction, 0.0)
            length += message_strength * max(_dot(self.length_effect, features), 0.0)
        skip_uniform, length_uniform = uniforms
        if skip_uniform < expit(skip_logit):
            return 0.0
        # Drawing by the quantile gives every policy the same luck.
        if self.root_sd is None:
            seconds = math.ceil(pdtrik(length_uniform, min(math.exp(length), 10 * _MAX_SECONDS)))
        else:
            seconds = math.floor((length + self.root_sd * ndtri(length_uniform)) ** 2)
        return float(min(seconds, _MAX_SECONDS))


class OralyticsPopulation(BaseModel):
    """The people of an Oralytics testbed: V2 if it has a `scale`, and otherwise V4."""

    people: list[Brusher]
    scale: float | None = None  # the share of an effect that is left after a burdensome week

    def draw(
        self, environment: str, count: int, protocol: Protocol, seed: int
    ) -> list[ScriptedParticipant]:
        """Return V4's people in turn, or draw V2's, of whom five start every two weeks."""
        rng = np.random.default_rng(seed)
        participants = []
        for number, participant_id in enumerate(participant_ids(count)):
            if self.scale is None:
                person = self.people[number % len(self.people)]
                start_week = round(person.first_day / 7)
            else:
                person = self.people[int(rng.integers(len(self.people)))]
                start_week = number // 5 * 2
            start_date = FIRST_DAY + timedelta(weeks=start_week)
            script = self._script(person, protocol.last_index, rng)
            participants.append(ScriptedParticipant(participant_id, start_date, script))
        return participants

    def description(self) -> str:
        """Return a sentence on where the participants come from, for a report."""
        return "They follow the Oralytics testbed of Trella et al."

    def identity(self) -> str:
        """Return all the parameters as JSON, to tell populations apart."""
        return self.model_dump_json()

    def _script(self, person: Brusher, points: int, rng: np.random.Generator) -> Script:
        """Yield the person's state and last brushing time at each point, and receive its action."""
        opened_app = [0, *(rng.random(points // 2) < person.opens_app).astype(int).tolist()]
        outcomes: list[float] = []
        actions: list[int] = []
        burden = 0  # how many times V2's `scale` applies
        recent_seconds = 0.0
        recent_send_rate = 0.0
        skip_effect_sign = -1 if self.scale is None else 1
        for step, uniforms in enumerate(rng.random((points + 1, 2)).tolist()):
            day, evening = divmod(step, 2)
            last_outcome = outcomes[-1] if outcomes else 0.0
            action = yield {"app_opened": opened_app[day]}, last_outcome
            if step and not evening:
                recent_seconds = _recent_average(outcomes)
                recent_send_rate = _recent_average(actions)
            weekend = step % _POINTS_PER_WEEK >= 10
            scaled_day = (day + 1 - 35.5) / 34.5
            features: Sequence[float]
            if self.scale is None:
                scaled_recent = (recent_seconds - 90.5) / 89.5, 2 * recent_send_rate - 1
                features = 1, evening, *scaled_recent, opened_app[day], weekend, scaled_day
                strength = 1.0
            else:
                if step and step % _POINTS_PER_WEEK == 0:
                    brushes_well = recent_seconds > 111
                    if (brushes_well and recent_send_rate > 0.5) or recent_send_rate > 0.8:
                        burden += 1
                    else:
                        burden = max(burden - 1, 0) if self.scale > 0 else 0
                scaled_yesterday = (sum(outcomes[2 * day - 2 : 2 * day]) - 154) / 163
                share_brushed = 0.0
                if step >= _POINTS_PER_WEEK:
                    share_brushed = sum(map(bool, outcomes[-_POINTS_PER_WEEK:])) / _POINTS_PER_WEEK
                features = 1, evening, scaled_yesterday, weekend, scaled_day, share_brushed
                strength = self.scale**burden
            outcomes.append(
                person.brushing_seconds(features, action * strength, skip_effect_sign, uniforms)
            )
            actions.append(action)


def _recent_average(values: Sequence[float]) -> float:
    """Return the last week's mean, with later points counting more; in week 1, the plain mean."""
    if len(values) < _POINTS_PER_WEEK:
        return fmean(values)
    return _dot(_RECENCY_WEIGHTS, values[-_POINTS_PER_WEEK:])


def _dot(weights: Sequence[float], values: Sequence[float]) -> float:
    """Return the dot product, in plain Python since the vectors are short."""
    total: float = sum(map(mul, weights, values))
    return total
