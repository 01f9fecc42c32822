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
    "protocol": {},  # the protocol as the team wrote it
}
# The policies that always send with one probability, and that probability.
CONSTANT_PROBABILITIES = {
    "random" if tenths == 5 else f"constant-0.{tenths}": tenths / 10 for tenths in range(2, 9)
}
BEST_CONSTANT = "best-constant"  # in an experiment, whichever constant policy does best
PLAYABLE_POLICIES = POLICIES | {
    name: {"policy": "fixed", "fixed_probability": probability}
    for name, probability in CONSTANT_PROBABILITIES.items()
}
# By design, the keys that must be given whole, even where they equal their defaults.
_DESIGN_KEYS = {
    "miwaves": {"state", "reward"},
    "custom": {"state", "reward", "times_of_day", "baseline", "advantage"},
}


def with_changes(protocol: Protocol, **changes: object) -> Protocol:
    """Return a validated copy of the protocol with these keys changed. None changes nothing.

    A new preset fills in every key that was at its default.
    """
    changes = {key: value for key, value in changes.items() if value is not None}
    keys = protocol.model_dump()
    if changes.get("preset", protocol.preset) != protocol.preset:
        defaults = default_protocol().model_dump(exclude=_DESIGN_KEYS[protocol.design])
        keys = _without_defaults(keys, defaults)
    if changes.get("delayed_cost") == "fixed" or changes.get("preset") == "recommended":
        keys.pop("wear", None)
    if isinstance(days := changes.get("days"), int):
        _bring_within(days, keys)
    return check_protocol(keys | changes)


def _bring_within(days: int, keys: dict[str, Any]) -> None:
    """Move each stage and each first point that lies after so many days to the last of them."""
    tables = [keys, *keys.get("components", {}).values(), *keys.get("stages", {}).values()]
    for table in tables:
        for name in table.keys() & {"day", "first_day"}:
            table[name] = table[name] and min(table[name], days)


def _without_defaults(keys: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that differ from their defaults, within nested tables too."""
    kept = {}
    for key, value in keys.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            kept[key] = _without_defaults(value, defaults[key])
        elif key not in defaults or value != defaults[key]:
            kept[key] = value
    return kept


def uses_action_cost(protocol: Protocol) -> bool:
    """Return whether λ matters: the policy learns when to send, but not what a message costs."""
    return protocol.keys_for().learns_sending and not protocol.learns_cost
