"""The policies that the simulator compares, as changes to a protocol."""

from typing import Any

from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.protocol import Protocol

POLICIES: dict[str, dict[str, Any]] = {
    "rebandit": {"policy": "rebandit", "delayed_cost": "fixed"},
    "rebandit-paper": {"policy": "rebandit", "delayed_cost": "fixed", "shrinkage": 0.0},
    "rebandit-learned": {
        "policy": "rebandit",
        "delayed_cost": "learned",
        "dosage": {"sd": 1.0, "random_effect_variance": 1e-4},
    },
    "rebandit-recommended": {"policy": "rebandit", "preset": "recommended"},
    "rebandit-recommended-2": {"policy": "rebandit", "preset": "recommended-2"},
    "blr": {"policy": "blr", "delayed_cost": "fixed"},
    "random": {"policy": "fixed", "fixed_probability": 0.5},
    "protocol": {},  # as the team wrote it
}
# By policy, its probability. In an experiment, `BEST_CONSTANT` is whichever of them does best.
CONSTANTS = {"random" if n == 5 else f"constant-0.{n}": n / 10 for n in range(2, 9)}
BEST_CONSTANT = "best-constant"
_FIXED = {name: {"policy": "fixed", "fixed_probability": p} for name, p in CONSTANTS.items()}
PLAYABLE = POLICIES | _FIXED
# By design, the keys that must be given whole.
_DESIGN_KEYS = {
    "miwaves": {"state", "reward"},
    "custom": {"state", "reward", "times_of_day", "baseline", "advantage"},
}


def with_changes(protocol: Protocol, **changes: object) -> Protocol:
    """A change to None is no change."""
    given = {key: value for key, value in changes.items() if value is not None}
    keys = protocol.model_dump()
    if given.get("preset", protocol.preset) != protocol.preset:
        defaults = default_protocol().model_dump(exclude=_DESIGN_KEYS[protocol.design])
        keys = _without(keys, defaults)  # so that the preset fills them in
    if given.get("delayed_cost") == "fixed" or given.get("preset") == "recommended":
        keys.pop("wear", None)
    return check_protocol(keys | given)


def _without(keys: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """The keys, within tables too, that differ from their defaults."""
    kept = {}
    for key, value in keys.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            kept[key] = _without(value, defaults[key])
        elif key not in defaults or value != defaults[key]:
            kept[key] = value
    return kept


def uses_action_cost(protocol: Protocol) -> bool:
    return protocol.keys_for().learns_sending and not protocol.learns_cost
