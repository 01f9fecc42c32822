"""Complete a new protocol's arms and components, and check that they can work together."""

from typing import Any

from app.trial.protocol.overlays import Arm
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import USUAL_TIMES
from app.trial.states.state_rules import RecentMessages, RecentRewards

_MOST_SLOTS = 48  # scheduled points in a day, of all components together


def with_components_times(keys: dict[str, Any], study_times: Any) -> dict[str, Any]:
    """Return unchecked keys in which each component has its times, and the study has them all."""
    components = {
        name: _with_times(component, study_times, keys.get("triggered") is True)
        for name, component in keys["components"].items()
    }
    component_times = [
        component.get("times_of_day")
        for component in components.values()
        if isinstance(component, dict)
    ]
    orders = [
        order
        for order in (study_times, *component_times)
        if isinstance(order, list) and all(isinstance(time, str) for time in order)
    ]
    times = list(dict.fromkeys(time for order in orders for time in order))
    if times != study_times:
        if set(times) <= set(USUAL_TIMES):
            orders.append(sorted(times, key=USUAL_TIMES.index))
        times = _in_merged_order(orders, times)
    return keys | {"components": components, "times_of_day": times}


def _with_times(component: Any, study_times: Any, study_is_triggered: bool) -> Any:
    """Fill in an unchecked component's `times_of_day` and `triggered` from the study's."""
    if not isinstance(component, dict):
        return component
    if component.get("triggered", study_is_triggered and not component.get("times_of_day")) is True:
        return {"times_of_day": [], "triggered": True} | component
    return {"times_of_day": study_times} | component if study_times else component


def _in_merged_order(orders: list[list[str]], times: list[str]) -> list[str]:
    """Sort the times so that each is as early as all the orders allow.

    Where the orders disagree, the last one gives way.
    """
    merged: list[str] = []
    while remaining := [time for time in times if time not in merged]:
        waiting: set[str] = set()  # the times that some order puts after another remaining one
        for order in orders:
            waiting.update([time for time in order if time in remaining][1:])
        if free := [time for time in remaining if time not in waiting]:
            merged.append(free[0])
        else:
            orders = orders[:-1]
    return merged


def with_models_settled(written: Protocol) -> Protocol:
    """Return the protocol with `learning_component`, `has_model` and each `teaches` filled in.

    They are settled when a study is made, so that no amendment can change them.
    """
    names = list(written.components)
    learning = [name for name in names if written.keys_for(None, name).learns]
    if written.learning_component not in (None, *names):
        raise ValueError("learning_component: must name one of the components")
    first = written.learning_component or next(iter(learning + names), None)
    components = dict(written.components)
    for name, component in written.components.items():
        if component.has_model is False and name in (first, *learning):
            cause = "it learns" if name in learning else "it is the `learning_component`"
            raise ValueError(f"components.{name}.has_model: cannot be false, since {cause}")
        if name in learning and name != first:
            components[name] = component.model_copy(update={"has_model": True})
    settled = written.replaced(learning_component=first, components=components)
    _check_taught_components(settled)
    return settled.replaced(arms=_arms_with_teaches(settled))


def _check_taught_components(protocol: Protocol) -> None:
    """Raise ValueError if an arm's `teaches` lists a component that has no model."""
    for stage in (None, *protocol.stages):
        for name, arm in protocol.arms_of(stage).items():
            for listed in arm.teaches if isinstance(arm.teaches, list) else ():
                if listed not in protocol.learning_components:
                    path = f"stages.{stage}.arms" if stage else "arms"
                    raise ValueError(
                        f"{path}.{name}.teaches: {listed} is no component with a model"
                    )


def _arms_with_teaches(protocol: Protocol) -> dict[str, Arm]:
    """Return the arms, each with its `teaches`: true, false, or a list if the models differ."""
    components = protocol.learning_components
    teachers = {component: _teaching_by_default(protocol, component) for component in components}
    arms = dict(protocol.arms)
    for name, arm in protocol.arms.items():
        if arm.teaches is None:
            taught = [component for component in components if name in teachers[component]]
            is_alike = len(taught) in (0, len(components))
            arms[name] = arm.model_copy(update={"teaches": bool(taught) if is_alike else taught})
    return arms


def _teaching_by_default(protocol: Protocol, component: str | None) -> list[str]:
    """Return the arms that a component's model learns from, if they do not say.

    Those are the arms that learn. If none does, they are those that would learn after an amendment
    of the study's policy.
    """
    all_keys = [protocol.keys_for(pathway, component) for pathway in protocol.pathways]
    if len({keys.learner for keys in all_keys if keys.learns}) > 1:
        raise ValueError("arms: those that learn share one model, so they need the same policy")
    if any(keys.learns for keys in all_keys):
        return [name for name in protocol.arms if protocol.keys_for(name, component).learns]
    return [
        name
        for name, arm in protocol.arms.items()
        if "policy" not in arm.overrides and arm.overrides.get("send", "randomised") == "randomised"
    ]


def check_overlays(written: Protocol) -> None:
    """Raise ValueError for unworkable times of components, or a state's `component`."""
    for name, component in written.components.items():
        in_order = [time for time in written.times_of_day if time in component.times_of_day]
        if component.times_of_day != in_order:
            raise ValueError(
                f"components.{name}.times_of_day: must list each once, in the order of the day: "
                + ", ".join(written.times_of_day)
            )
    slot_count = sum(len(component.times_of_day) for component in written.components.values())
    if slot_count > _MOST_SLOTS:
        raise ValueError(f"components: together they may have {_MOST_SLOTS} points in a day")
    for name, rule in written.state.items():
        counted = rule.component if isinstance(rule, RecentMessages | RecentRewards) else None
        if counted not in (None, *written.components):
            raise ValueError(f"state.{name}.component: must name one of the components")
