"""Which keys of a live study's protocol may change."""

from collections.abc import Mapping, Sequence
from typing import Any

from app.trial.errors import Invalid
from app.trial.fields import parse
from app.trial.protocol import Protocol
from app.trial.protocol_input import NewProtocol

# Every other key defines the weights, their priors or the numbering of points. Changing one would
# give the stored features and policies another meaning.
AMENDABLE = (
    "days", "policy", "allocation", "action_cost", "first_reward_sd", "state", "reward",
    "fixed_probability", "fallback_probability", "timezone", "update_time",
    "hyperparameter_every_days", "late_hours", "out_of_range", "warm_up", "max_messages_per_day",
    "min_points_between_messages", "update_every_days", "messages",
)  # fmt: skip


def amended(versions: Sequence[Protocol], changes: Mapping[str, Any]) -> Protocol:
    """The last of a study's protocol versions, with these changes. A table keeps its other keys."""
    current = versions[-1]
    keys = merged(current.model_dump(), changes)
    keys["messages"] = changes.get("messages", current.messages)  # whole, so that a kind can go
    new = parse(NewProtocol, keys, "changes").frozen()
    if fixed := [key for key in differences(current, new) if key not in AMENDABLE]:
        raise _refusal(
            ", ".join(fixed),
            "cannot be amended: the weights, their priors and the numbering of points must stay",
        )
    if _meanings(new) != _meanings(current):
        raise _refusal("state", "only ranges and defaults can be amended, not names or formulas")
    learners = {version.policy for version in versions} - {"fixed"}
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
