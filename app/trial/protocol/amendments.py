"""Amend a live study's protocol, as far as its keys' declarations allow."""

from collections.abc import Mapping, Sequence
from typing import Any

from app.trial.errors import Invalid
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.keys import Protocol
from app.trial.protocol.new import check_protocol


def amended(versions: Sequence[Protocol], changes: Mapping[str, Any]) -> Protocol:
    """The last of a study's protocol versions, with these changes. A table keeps its other keys."""
    current = versions[-1]
    declared = keys_of(Protocol)
    whole = {
        name: changes[name] for name in changes if name in declared and declared[name].amended_whole
    }
    new = check_protocol(merged(current.model_dump(), changes) | whole, "changes")
    if fixed := [name for name in differences(current, new) if not declared[name].amendable]:
        raise _refusal(
            ", ".join(fixed),
            "cannot be amended: the weights, their priors and the numbering of points must stay",
        )
    if _meanings(new) != _meanings(current):
        raise _refusal("state", "only ranges and defaults can be amended, not names or formulas")
    learners = {version.policy for version in versions if version.learns}
    if learners and new.policy not in ("fixed", *learners):
        raise _refusal("policy", f"can only change between fixed and {learners.pop()}")
    return new


def differences(old: Protocol, new: Protocol) -> dict[str, dict[str, Any]]:
    """By key, its value before and after."""
    before, after = old.model_dump(mode="json"), new.model_dump(mode="json")
    return {
        key: {"before": before[key], "after": value}
        for key, value in after.items()
        if value != before[key]
    }


def _meanings(protocol: Protocol) -> list[tuple[str, dict[str, Any]]]:
    limits = {"min", "max", "default"}
    return [(name, rule.model_dump(exclude=limits)) for name, rule in protocol.state.items()]


def merged(current: Any, changes: Any) -> Any:
    if not (isinstance(current, dict) and isinstance(changes, Mapping)):
        return changes
    return current | {key: merged(current.get(key), value) for key, value in changes.items()}


def _refusal(key: str, cause: str) -> Invalid:
    return Invalid("invalid_input", f"changes.{key}: {cause}")
