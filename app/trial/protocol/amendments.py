"""Amend a live study's protocol, as far as its keys' declarations allow."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from app.trial.errors import Invalid
from app.trial.protocol.declaring import keys_of
from app.trial.protocol.dispatch_checks import path_of
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.factors import Factor
from app.trial.protocol.new import check_amended_protocol
from app.trial.protocol.overlays import Arm, Component
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Stage
from app.trial.protocol.state_input import WrittenStateRule
from app.trial.states.state_rules import Category
from app.trial.wording import plain

CLOSED_TABLES = ("components", "stages", "state")  # an amendment can add no row to these
OPEN_TABLES = ("texts", "when", "text_by", "times")  # and from these it can remove one, by null
# Only a study that dispatches can amend these.
DISPATCH_KEYS = ("dispatch", "texts", "question", "keywords")
_STATE_LIMITS = ("min", "max", "default", "values")  # all that can be amended of a state
# The tables in which each key says whether it can be amended.
_DECLARING: dict[str, type[BaseModel]] = {
    table.__name__: table for table in (Protocol, Arm, Component, Factor, Stage, Question)
}


def amendable_keys(table_name: str, names: Iterable[str]) -> list[str]:
    """Return those of a table's keys that can be amended. The table is named by its class."""
    if table_name == WrittenStateRule.__name__:
        return [name for name in names if name in _STATE_LIMITS]
    declared = keys_of(_DECLARING[table_name]) if table_name in _DECLARING else {}
    return [name for name in names if name not in declared or declared[name].amendable]


def is_whole(key: str) -> bool:
    """Whether an amendment replaces this key's table, and does not merge into it."""
    declared = keys_of(Protocol)
    return key in declared and declared[key].amended_whole


def with_changes(current: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a protocol's keys with these changes, unchecked."""
    keys: dict[str, Any] = merged(current, changes) | _replaced_whole(Protocol, changes)
    _replace_in_overlays(keys, changes, "arms", Arm)
    _replace_in_overlays(keys, changes, "components", Component)
    if isinstance(changes.get("stages"), Mapping):
        for name, stage_changes in changes["stages"].items():
            _replace_in_overlays(keys["stages"][name], stage_changes, "arms", Arm)
    return keys


def _replace_in_overlays(
    keys: dict[str, Any], changes: object, table: str, overlay_type: type[BaseModel]
) -> None:
    """Within a table of arms or components, put in place the keys that are amended whole."""
    if isinstance(changes, Mapping) and isinstance(changes.get(table), Mapping):
        for name, overlay_changes in changes[table].items():
            if replaced := _replaced_whole(overlay_type, overlay_changes):
                keys[table][name] = {**keys[table][name], **replaced}


def changes_between(
    before: Mapping[str, Any], after: Mapping[str, Any], path: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Return the least changes that turn these keys into those. A key that has gone gets None."""
    is_overlay = len(path) == 2 and path[0] in ("arms", "components")
    holds_keys = not path or is_overlay or (len(path) == 4 and path[::2] == ("stages", "arms"))
    changes = {}
    for name in {**before, **after}:
        old, new = before.get(name), after.get(name)
        if old == new:
            continue
        merges = isinstance(old, dict) and isinstance(new, dict)
        if merges and not (holds_keys and is_whole(name)):
            new = changes_between(old or {}, new or {}, (*path, name))
        changes[name] = new
    return changes


def clashes(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the path, and their value, of each key that both sets of changes set differently."""
    for name in [name for name in ours if name in theirs and ours[name] != theirs[name]]:
        is_table = isinstance(theirs[name], dict) and isinstance(ours[name], dict)
        if is_table and not is_whole(name):
            for path, value in clashes(theirs[name], ours[name]):
                yield f"{name}.{path}", value
        else:
            yield name, theirs[name]


def amended(versions: Sequence[Protocol], changes: Mapping[str, Any]) -> Protocol:
    """Return the last of a study's protocol versions with these changes, or refuse them.

    A table keeps the keys that the changes leave out.
    """
    current = versions[-1]
    declared = keys_of(Protocol)
    new = check_amended_protocol(with_changes(current.model_dump(), changes))
    _check_models(current, new)
    if fixed := [name for name in differences(current, new) if not declared[name].amendable]:
        raise _refusal(
            ", ".join(fixed),
            "cannot be amended: the weights, their priors and the numbering of points must stay",
        )
    if _state_definitions(new) != _state_definitions(current):
        raise _refusal("state", "only ranges and defaults can be amended, not names or formulas")
    _check_new_values(current, new)
    _check_components(current, new)
    _check_arms_and_stages(current, new)
    _check_dispatch(current, new)
    if lost := set(current.attributes_with_shares) - set(new.attributes_with_shares):
        raise _refusal("factors", f"shares_by.{min(lost)} cannot be removed; make its shares alike")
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
    for component in new.learning_components:
        earlier = (version.keys_for(None, component) for version in versions)
        learners = {keys.learner for keys in earlier if keys.learns}
        if learners and new.keys_for(None, component).learner not in ("fixed", *learners):
            where = f", in {component}" if new.has_several_models else ""
            raise _refusal("policy", f"can only change between fixed and {learners.pop()}{where}")
    return new


def _check_components(current: Protocol, new: Protocol) -> None:
    """Refuse a change to the components' names, or to a key of theirs that must stay."""
    before, after = _fixed_parts(current.components), _fixed_parts(new.components)
    if before == after:
        return
    amended_keys = dict(after)
    changed = [
        f"{name}.{key}"
        for name, keys in before
        for key, value in keys.items()
        if amended_keys.get(name, keys)[key] != value
    ]
    cause = f"these may be amended, but {keys_of(Protocol)['components'].amendable}"
    raise _refusal("components", f"{cause}; so {plain(changed)} must stay" if changed else cause)


def _check_models(current: Protocol, new: Protocol) -> None:
    """Refuse a change that would make a component learn that has no model."""
    for name in current.components.keys() & new.components.keys():
        if name not in current.learning_components and new.keys_for(None, name).learns:
            raise _refusal(
                f"components.{name}",
                "it would learn, but it has no model, and only a new study can give it one; give "
                'it policy = "fixed"',
            )


def differences(old: Protocol, new: Protocol) -> dict[str, dict[str, Any]]:
    """Return each key that differs between two protocols, with its value before and after."""
    before, after = old.model_dump(mode="json"), new.model_dump(mode="json")
    return {
        key: {"before": before.get(key), "after": after.get(key)}
        for key in after | before
        if after.get(key) != before.get(key)
    }


def _replaced_whole(table: type[BaseModel], changes: object) -> dict[str, Any]:
    """Return those of the unchecked changes that replace a table, and do not merge into it."""
    if not isinstance(changes, Mapping):
        return {}
    names = [name for name, key in keys_of(table).items() if key.amended_whole]
    return {name: changes[name] for name in names if name in changes}


def _check_new_values(current: Protocol, new: Protocol) -> None:
    """Refuse a change to a category's values, except more for an attribute without weights."""
    with_weights = set().union(*map(new.states_with_weights, new.learning_components))
    for name, rule in current.state.items():
        amended_rule = new.state[name]
        if not (isinstance(rule, Category) and isinstance(amended_rule, Category)):
            continue
        if rule.values == amended_rule.values:
            continue
        if name not in current.attributes:
            raise _refusal(f"state.{name}.values", "only an attribute can get new values")
        if not set(rule.values) <= set(amended_rule.values):
            raise _refusal(f"state.{name}.values", f"list all those it has: {plain(rule.values)}")
        if name in with_weights:
            raise _refusal(
                f"state.{name}.values",
                "a learned term uses them, so they must stay; the default `baseline` does",
            )


def _check_arms_and_stages(current: Protocol, new: Protocol) -> None:
    """Refuse a change that would alter what anyone has been allocated to, or how they qualified."""
    if new.arms and not current.arms:
        raise _refusal("arms", "a study without arms cannot get any: its people would have none")
    if _fixed_parts(new.stages) != _fixed_parts(current.stages):
        raise _refusal("stages", "no stage can be added, and each one's `day` and `when` must stay")
    for stage in (None, *current.stages):
        earlier_arms = _fixed_parts(current.arms_of(stage))
        if _fixed_parts(new.arms_of(stage))[: len(earlier_arms)] != earlier_arms:
            path = f"stages.{stage}.arms" if stage else "arms"
            raise _refusal(path, "these may be amended, but not names or `teaches`")
    for arm in current.arms:
        for name, earlier in current.stages.items():
            if earlier.takes(arm) and not new.stages[name].takes(arm):
                raise _refusal(f"stages.{name}.among", f"{arm} cannot be taken out")
        for name in current.components:
            if current.exists_in(arm, name) != new.exists_in(arm, name):
                raise _refusal(
                    f"components.{name}.only_in",
                    "it can take an arm only in the amendment that adds that arm",
                )


def _check_dispatch(current: Protocol, new: Protocol) -> None:
    """Refuse a change to who makes the points, or to what a question measures."""
    if set(new.dispatched) != set(current.dispatched):
        raise _refusal("dispatch", "its times can be amended, but it cannot be added or removed")
    for component in current.dispatched:
        before, after = (version.keys_for(None, component).question for version in (current, new))
        if before is None and after is None:
            continue
        path = path_of(new, component, "question")
        if before is None or after is None:
            raise _refusal(path, "it cannot be added or removed, since it defines the reward")
        is_same_measure = _fixed_parts({path: before}) == _fixed_parts({path: after})
        if not (is_same_measure and before.answers.items() <= after.answers.items()):
            raise _refusal(
                path,
                "only its wording can be amended, and answers added; the rest defines the reward",
            )


def _fixed_parts(overlays: Mapping[str, BaseModel]) -> list[tuple[str, dict[str, Any]]]:
    """Return each arm's, stage's or component's name, with its keys that cannot be amended."""

    def fixed_keys(overlay: BaseModel) -> set[str]:
        return {name for name, key in keys_of(type(overlay)).items() if not key.amendable}

    return [
        (name, overlay.model_dump(include=fixed_keys(overlay)))
        for name, overlay in overlays.items()
    ]


def _factor_weights(protocol: Protocol) -> list[object]:
    """Return each learned factor's name, with all that its weights in a model depend on."""
    return [
        (component, name, factor.weights())
        for component in protocol.learning_components
        for name, factor in dict(protocol.declared_as_learned(component)).items()
    ]


def _state_definitions(protocol: Protocol) -> list[tuple[str, dict[str, Any]]]:
    """Return each state's name and rule, without the parts that may be amended."""
    limits = set(_STATE_LIMITS)
    return [
        (name, rule.model_dump(exclude=limits) | {"kind": type(rule)})
        for name, rule in protocol.state.items()
    ]


def merged(current: Any, changes: Any) -> Any:
    """Merge changes into nested tables, key by key. Any other value is replaced."""
    if not (isinstance(current, dict) and isinstance(changes, Mapping)):
        return changes
    return current | {key: merged(current.get(key), value) for key, value in changes.items()}


def _refusal(key: str, cause: str) -> Invalid:
    """Return the refusal of an amendment to this key."""
    return Invalid("invalid_input", f"changes.{key}: {cause}")
