"""Fill in the learning keys that a new protocol's components leave out.

A component inherits what the study wrote, and its preset fills in the rest. What is in the units of
the reward is inherited only by a component whose reward has the same range.
"""

from collections.abc import Mapping
from typing import Any

from app.trial.protocol.declaring import LARGE, SMALL
from app.trial.protocol.keys import Keys, is_for_learning
from app.trial.protocol.presets import starting_noise, with_preset
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Allocation, DosagePrior
from app.trial.protocol.weak_priors import BLOCKS, weak_prior

# The keys that are in the units of the reward. So is `allocation.b`.
SCALED_KEYS = (*BLOCKS, "dosage", "noise_variance", "random_effects_variance", "first_reward_sd")
_LEARNING_KEYS = set(filter(is_for_learning, Keys.model_fields))
_PAPERS_WIDTH = 3  # of the range of rewards for which the defaults were chosen


def described_by_study(protocol: Protocol) -> ResolvedKeys:
    """Return the keys of the learner whose rewards the study's own priors are taken to describe.

    It is the first that has the study's `reward` or, if none has, the learning component.
    """
    learners = protocol.learners
    return next((keys for keys in learners if keys.reward == protocol.reward), learners[0])


def filled_overrides(
    protocol: Protocol, component: str, written: Mapping[str, Any], filled: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the learning keys to store in a component, so that it inherits only what suits it.

    `written` has the keys that the user gave, and `filled` the study's after its preset.
    """
    learner = protocol.keys_for(None, component)
    own = _given(written["components"][component])
    is_rescaled = learner.reward != described_by_study(protocol).reward
    inherited = {name: written[name] for name in _LEARNING_KEYS & written.keys()}
    keys = learner.model_dump(include=_LEARNING_KEYS)
    if is_rescaled:
        inherited = _without_units(inherited)
        keys |= {name: value for name, value in _defaults_for(learner).items() if name not in own}
    if own.keys() & {"preset", "delayed_cost"}:
        inherited.pop("wear", None)
    chosen = inherited | own
    own_curve = _given(own.get("allocation", {}))
    own_tables = {"allocation": own_curve, "dosage": own.get("dosage", {})}
    for name, defaults in _tables_for(learner, is_rescaled).items():
        chosen[name] = inherited.get(name, {}) | own_tables[name]
        keys[name] = defaults | chosen[name]
    keys = with_preset(keys, chosen, learner)

    kept = {*own, *(SCALED_KEYS if is_rescaled else ())}
    if own.keys() & {"preset", "delayed_cost"}:
        kept.add("wear")
    overrides = {
        name: keys[name] for name in _LEARNING_KEYS if name in kept or keys[name] != filled[name]
    }
    # The rest of the curve stays the study's, so that an amendment of its bounds reaches them all.
    kept_of_curve = {*own_curve, *(["b"] if is_rescaled else [])}
    curve = {
        name: value
        for name, value in keys["allocation"].items()
        if name in kept_of_curve or value != filled["allocation"][name]
    }
    overrides["allocation"] = _as_stored_curve(curve)
    return overrides


def _given(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return a component's table without the keys that are None, which it inherits."""
    return {name: value for name, value in table.items() if value is not None}


def _as_stored_curve(curve: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return a component's keys of the curve with None for the others, or None if it has none."""
    return {name: curve.get(name) for name in Allocation.model_fields} if curve else None


def _without_units(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the study's written keys, without those that are in the units of its reward."""
    curve = {name: value for name, value in keys.get("allocation", {}).items() if name != "b"}
    return {name: keys[name] for name in keys if name not in SCALED_KEYS} | {"allocation": curve}


def _defaults_for(learner: ResolvedKeys) -> dict[str, Any]:
    """Return weak priors for the learner's terms, and the paper's variances on its scale."""
    ratio = _width_ratio(learner)
    paper = {name: field.default for name, field in Keys.model_fields.items()}
    return {
        "noise_variance": min(starting_noise(learner), LARGE**2),
        "random_effects_variance": _within_limits(paper["random_effects_variance"] * ratio**2),
        "first_reward_sd": _within_limits(paper["first_reward_sd"] * ratio),
    } | {
        block: {term: weak_prior(learner, block, term) for term in getattr(learner, block)}
        for block in BLOCKS
    }


def _tables_for(learner: ResolvedKeys, is_rescaled: bool) -> dict[str, dict[str, Any]]:
    """Return the paper's curve and prior of δ, on the learner's scale if that is its own."""
    curve = Allocation().model_dump()
    dosage = DosagePrior().model_dump()
    if is_rescaled:
        curve["b"] = _within_limits(curve["b"] / _width_ratio(learner))
        dosage["sd"] = _within_limits(dosage["sd"] * _width_ratio(learner))
    return {"allocation": curve, "dosage": dosage}


def _width_ratio(learner: ResolvedKeys) -> float:
    """Return how many times wider the learner's range of rewards is than the paper's."""
    return (learner.reward.max - learner.reward.min) / _PAPERS_WIDTH


def _within_limits(value: float) -> float:
    """Return the nearest value that a positive key may have."""
    return min(max(value, SMALL), LARGE)
