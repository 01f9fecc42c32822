"""The recommended preset: settings that need no tuning, in units of the protocol's own scale.

docs/simulation-results.md says how they were chosen, and what they gain and cost.
"""

import math
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.trial.protocol.declaring import LARGE, SMALL
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.protocol.tables import Wear
from app.trial.states.design import states_in_term

# The paper's σ² of 0.85 on rewards from 0 to 3, as a share of the range's squared width.
_NOISE_SHARE = 0.85 / 3**2

_SETTINGS: dict[str, Any] = {
    "delayed_cost": "learned",
    "action_centering": False,
    "shrinkage_follows_noise": True,
}
_CURVE = {"uncertainty": 0.0, "c": 1.0}
_STEEPNESS = 70.0  # b·σ
_DOSAGE_PRIOR = {"mean": -0.03, "sd": 0.5}  # in σ
# Random effects' variances, in σ², where the term is at its largest. By the number of states in
# the term: none, one, or more. Products are the same for everyone.
_VARIANCES = {"baseline": (0.18, 0.012, 0.0), "advantage": (0.15, 0.006, 0.0)}
_DOSAGE_VARIANCE = 0.04


def with_preset(
    complete: Mapping[str, Any], written: Mapping[str, Any], learner: ResolvedKeys
) -> dict[str, Any]:
    """Return the `complete` keys, with their preset's value for each that was not `written`.

    `learner` has the keys of the arm and component that learn, which give the scale.
    """
    keys = deepcopy(dict(complete))
    if keys["preset"] == "paper":
        return keys
    noise = written.get("noise_variance") or starting_noise(learner)
    sigma = math.sqrt(noise)

    def fill_in(defaults: dict[str, Any]) -> None:
        keys.update({key: value for key, value in defaults.items() if key not in written})

    fill_in(_SETTINGS | {"noise_variance": noise, "first_reward_sd": min(sigma, LARGE)})
    if keys["preset"] == "recommended-2":
        wear = Wear().model_dump() if keys["delayed_cost"] == "learned" else None
        fill_in({"wear": wear, "extra_fields": "keep"})
    curve = written.get("allocation", {})
    steepness = {} if "b" in curve else {"b": _STEEPNESS / sigma, "follows_noise": True}
    keys["allocation"] |= _CURVE | steepness | curve
    keys["dosage"] |= {name: share * sigma for name, share in _DOSAGE_PRIOR.items()}
    keys["dosage"] |= written.get("dosage", {})

    if "random_effects_variance" not in written:
        _fill_variance(keys["dosage"], _DOSAGE_VARIANCE * noise)
        for block in ("baseline", "advantage"):
            for term, prior in keys[block].items():
                _fill_variance(prior, _variance_share(learner, block, term) * noise)
    return keys


def starting_noise(keys: KeysWithColumns) -> float:
    """Return the paper's σ², scaled to this reward's range. ValueError if that is too narrow."""
    noise = _NOISE_SHARE * (keys.reward.max - keys.reward.min) ** 2
    if noise < MIN_NOISE_VARIANCE:
        raise ValueError("reward: its range is too narrow for the preset; use smaller units")
    return noise


def _variance_share(keys: KeysWithColumns, block: str, term: str) -> float:
    """Return the preset's random-effect variance for a term, as a multiple of σ²."""
    ranges = [keys.range_of(name) for name in states_in_term(term)]
    largest = math.prod(max(-limits.min, limits.max) for limits in ranges)
    return _VARIANCES[block][min(len(ranges), 2)] / max(largest, SMALL) ** 2


def _fill_variance(prior: dict[str, Any], variance: float) -> None:
    """Give a prior this random-effect variance, in place, unless it has one."""
    if prior.get("random_effect_variance") is None:
        prior["random_effect_variance"] = min(variance, LARGE**2)
