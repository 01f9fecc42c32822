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
from simulator.worlds.scripted import Life, Scripted

V2_PEOPLE = 70
_WEEK, _MOST_SECONDS = 14, 180  # a week is 14 points
_DECAY = [(13 / 14) ** lag for lag in reversed(range(_WEEK))]
_WEIGHTS = [weight / sum(_DECAY) for weight in _DECAY]


class Brusher(BaseModel):
    """Weights of the features: for skipping, for the length, and for a message's effect on each."""

    skip: list[float]
    length: list[float]
    skip_effect: list[float]
    length_effect: list[float]
    root_sd: float | None = None
    first_day: int = 0
    opens_app: float = 0.7

    def seconds(self, x: Sequence[float], push: float, sign: int, luck: Sequence[float]) -> float:
        """`push` is 0 without a message, and else the strength that messages have left.

        V4 gives `skip_effect` as more skipping, and V2 as less: their `sign` is −1 and 1.
        """
        skip, level = sum(map(mul, self.skip, x)), sum(map(mul, self.length, x))
        if push:
            skip -= push * max(sign * sum(map(mul, self.skip_effect, x)), 0.0)
            level += push * max(sum(map(mul, self.length_effect, x)), 0.0)
        if luck[0] < expit(skip):
            return 0.0
        # By their quantiles, so that every policy meets the same luck.
        if self.root_sd is None:
            drawn = math.ceil(pdtrik(luck[1], min(math.exp(level), 10 * _MOST_SECONDS)))
        else:
            drawn = math.floor((level + self.root_sd * ndtri(luck[1])) ** 2)
        return float(min(drawn, _MOST_SECONDS))


class OralyticsPopulation(BaseModel):
    people: list[Brusher]
    scale: float | None = None  # V2's: what is left of an effect after a wearing week. V4 has none.

    def draw(self, environment: str, count: int, protocol: Protocol, seed: int) -> list[Scripted]:
        """V4's people take part in turn. V2's are drawn, and five start every two weeks."""
        rng, drawn = np.random.default_rng(seed), []
        for number, name in enumerate(participant_ids(count)):
            at = number if self.scale is None else int(rng.integers(len(self.people)))
            person = self.people[at % len(self.people)]
            weeks = round(person.first_day / 7) if self.scale is None else number // 5 * 2
            life = self._life(person, protocol.last_index, rng)
            drawn.append(Scripted(name, FIRST_DAY + timedelta(weeks=weeks), life))
        return drawn

    def description(self) -> str:
        return "They follow the Oralytics testbed of Trella et al."

    def identity(self) -> str:
        return self.model_dump_json()

    def _life(self, person: Brusher, points: int, rng: np.random.Generator) -> Life:
        opened = [0, *(rng.random(points // 2) < person.opens_app).astype(int).tolist()]
        outcomes: list[float] = []
        actions: list[int] = []
        worn, brushed, messaged, sign = 0, 0.0, 0.0, -1 if self.scale is None else 1
        for at, luck in enumerate(rng.random((points + 1, 2)).tolist()):
            day, evening = divmod(at, 2)
            sent = yield {"app_opened": opened[day]}, outcomes[-1] if outcomes else 0.0
            if at and not evening:
                brushed, messaged = _recent(outcomes), _recent(actions)
            weekend, when, strength = at % _WEEK >= 10, (day + 1 - 35.5) / 34.5, 1.0
            x: Sequence[float]
            if self.scale is None:
                recent = (brushed - 90.5) / 89.5, 2 * messaged - 1
                x = 1, evening, *recent, opened[day], weekend, when
            else:
                if at and at % _WEEK == 0:
                    is_wearing = (brushed > 111 and messaged > 0.5) or messaged > 0.8
                    worn = worn + 1 if is_wearing else max(worn - 1, 0) * (self.scale > 0)
                yesterday = sum(outcomes[2 * day - 2 : 2 * day])
                share = sum(map(bool, outcomes[-_WEEK:])) / _WEEK * (at >= _WEEK)
                x = 1, evening, (yesterday - 154) / 163, weekend, when, share
                strength = self.scale**worn
            outcomes.append(person.seconds(x, sent * strength, sign, luck))
            actions.append(sent)


def _recent(values: Sequence[float]) -> float:
    return fmean(values) if len(values) < _WEEK else sum(map(mul, _WEIGHTS, values[-_WEEK:]))
