"""The policies that the simulator compares, as changes to a protocol."""

from typing import Any

from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.policy_kinds import POLICY_KINDS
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
_POLICY_KEYS = ("policy", "fixed_probability")
_LEARNING_POLICIES = [name for name, kind in POLICY_KINDS.items() if kind.learns]
_LEARNING_KEYS = {"action_cost", "delayed_cost", "dosage", "preset", "shrinkage"}  # that can change
# By design, the keys that must be given whole, even where they equal their defaults.
_DESIGN_KEYS = {
    "miwaves": {"state", "reward"},
    "custom": {"state", "reward", "times_of_day", "baseline", "advantage"},
}


def with_changes(protocol: Protocol, **changes: object) -> Protocol:
    """Return a validated copy of the protocol with these keys changed. None changes nothing.

    A new preset fills in every key that was at its default. An arm or a component that learns by
    keys of its own gets the changes too, and one that does not learn keeps its policy.
    """
    changes = {key: value for key, value in changes.items() if value is not None}
    keys = protocol.model_dump()
    if changes.get("preset", protocol.preset) != protocol.preset:
        defaults = default_protocol().model_dump(exclude=_DESIGN_KEYS[protocol.design])
        keys = _without_defaults(keys, defaults)
    overlays = _overlay_tables(keys)
    if changes.get("delayed_cost") == "fixed" or changes.get("preset") == "recommended":
        for table in (keys, *overlays):
            table.pop("wear", None)
    policy = {name: changes.pop(name) for name in _POLICY_KEYS if name in changes}
    learning = [table for table in (keys, *overlays) if table.get("policy") in _LEARNING_POLICIES]
    for table in learning or [keys]:
        table.update(policy)
    for component in keys.get("components", {}).values():
        component |= {
            name: changes[name]
            for name in _LEARNING_KEYS & changes.keys()
            if component.get(name) is not None
        }
    if isinstance(days := changes.get("days"), int):
        _bring_within(days, keys)
    return check_protocol(keys | changes)


def _overlay_tables(keys: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the keys of each arm, the stages' too, and of each component."""
    with_arms = [keys, *keys.get("stages", {}).values()]
    arms = (arm for table in with_arms for arm in table.get("arms", {}).values())
    return [*arms, *keys.get("components", {}).values()]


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
    return any(keys.learns_sending and not keys.learns_cost for keys in protocol.learners)
