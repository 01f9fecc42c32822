"""Amend a live study's protocol, as far as its keys' declarations allow."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from app.trial.errors import Invalid
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.new import check_protocol
from app.trial.protocol.overlays import Arm, Component, Overlay
from app.trial.protocol.protocol import Protocol


def amended(versions: Sequence[Protocol], changes: Mapping[str, Any]) -> Protocol:
    """Return the last of a study's protocol versions with these changes, or refuse them.

    A table keeps the keys that the changes leave out.
    """
    current = versions[-1]
    declared = keys_of(Protocol)
    keys = merged(current.model_dump(), changes) | _replaced_whole(Protocol, changes)
    for table, overlay_type in (("arms", Arm), ("components", Component)):
        if isinstance(changes.get(table), Mapping):
            for name, overlay_changes in changes[table].items():
                if replaced := _replaced_whole(overlay_type, overlay_changes):
                    keys[table][name] = {**keys[table][name], **replaced}
    new = check_protocol(keys, "changes")
    if fixed := [name for name in differences(current, new) if not declared[name].amendable]:
        raise _refusal(
            ", ".join(fixed),
            "cannot be amended: the weights, their priors and the numbering of points must stay",
        )
    if _state_definitions(new) != _state_definitions(current):
        raise _refusal("state", "only ranges and defaults can be amended, not names or formulas")
    for table in ("arms", "components"):
        if _fixed_parts(getattr(new, table)) != _fixed_parts(getattr(current, table)):
            raise _refusal(table, f"these may be amended, but {declared[table].amendable}")
    if lost := current.all_outcomes.keys() - new.all_outcomes.keys():
        raise _refusal("components", f"the outcome {min(lost)} cannot be removed")
    if lost := set(current.factor_names) - set(new.factor_names):
        raise _refusal("factors", f"{min(lost)} cannot be removed; a share of 0 retires a level")
    if _factor_weights(new) != _factor_weights(current):
        raise _refusal(
            "factors",
            "what is learned, with its levels, moderators and priors, must stay; a share of 0 "
            "retires a level, and exploration = 1 draws by the shares alone",
        )
    learners = {version.keys_for().learner for version in versions if version.keys_for().learns}
    if learners and new.keys_for().learner not in ("fixed", *learners):
        raise _refusal("policy", f"can only change between fixed and {learners.pop()}")
    return new


def differences(old: Protocol, new: Protocol) -> dict[str, dict[str, Any]]:
    """Return each key that differs between two protocols, with its value before and after."""
    before, after = old.model_dump(mode="json"), new.model_dump(mode="json")
    return {
        key: {"before": before[key], "after": value}
        for key, value in after.items()
        if value != before[key]
    }


def _replaced_whole(table: type[BaseModel], changes: object) -> dict[str, Any]:
    """Return those of the unchecked changes that replace a table, and do not merge into it."""
    if not isinstance(changes, Mapping):
        return {}
    names = [name for name, key in keys_of(table).items() if key.amended_whole]
    return {name: changes[name] for name in names if name in changes}


def _fixed_parts(overlays: Mapping[str, Overlay]) -> list[tuple[str, dict[str, Any]]]:
    """Return each arm's or component's name, with its keys that cannot be amended."""

    def fixed_keys(overlay: Overlay) -> set[str]:
        return {name for name, key in keys_of(type(overlay)).items() if not key.amendable}

    return [
        (name, overlay.model_dump(include=fixed_keys(overlay)))
        for name, overlay in overlays.items()
    ]


def _factor_weights(protocol: Protocol) -> list[object]:
    """Return each learned factor's name, with all that its weights in the model depend on."""
    return [
        (name, factor.weights()) for name, factor in dict(protocol.declared_as_learned()).items()
    ]


def _state_definitions(protocol: Protocol) -> list[tuple[str, dict[str, Any]]]:
    """Return each state's name and rule, without the range and default, which may be amended."""
    limits = {"min", "max", "default"}
    return [(name, rule.model_dump(exclude=limits)) for name, rule in protocol.state.items()]


def merged(current: Any, changes: Any) -> Any:
    """Merge changes into nested tables, key by key. Any other value is replaced."""
    if not (isinstance(current, dict) and isinstance(changes, Mapping)):
        return changes
    return current | {key: merged(current.get(key), value) for key, value in changes.items()}


def _refusal(key: str, cause: str) -> Invalid:
    """Return the refusal of an amendment to this key."""
    return Invalid("invalid_input", f"changes.{key}: {cause}")
