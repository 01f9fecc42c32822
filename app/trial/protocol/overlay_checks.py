"""Complete a new protocol's arms and components, and check that they can work together."""

from typing import Any

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import USUAL_TIMES
from app.trial.states.state_rules import RecentMessages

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


def learning_keys(written: Protocol) -> dict[str, Any]:
    """Return `learning_component`, and `arms` with each `teaches` filled in.

    They are settled when a study is made, so that no amendment can change them.
    """
    component = _learning_component(written)
    return {"arms": _arms_with_teaches(written, component), "learning_component": component}


def _learning_component(written: Protocol) -> str | None:
    """Return the component that is named, learns or comes first. ValueError if another learns."""
    names = list(written.components)
    learning = [name for name in names if written.keys_for(None, name).learns]
    if written.learning_component not in (None, *names):
        raise ValueError("learning_component: must name one of the components")
    chosen = written.learning_component or next(iter(learning + names), None)
    if others := [name for name in learning if name != chosen]:
        raise ValueError(
            f"components.{others[0]}: it would learn, but only one component may, and that is "
            f'{chosen}; give it policy = "fixed"'
        )
    return chosen


def _arms_with_teaches(written: Protocol, component: str | None) -> dict[str, dict[str, Any]]:
    """Return each arm's keys, with whether the model learns from it in the learning component.

    By default an arm teaches if it learns. If none learns, those teach that would learn after an
    amendment of the study's policy.
    """
    keys_by_arm = {name: written.keys_for(name, component) for name in written.arms}
    all_keys = [written.keys_for(pathway, component) for pathway in written.pathways]
    if len({keys.learner for keys in all_keys if keys.learns}) > 1:
        raise ValueError("arms: those that learn share one model, so they need the same policy")
    none_learns = not any(keys.learns for keys in all_keys)
    filled = {}
    for name, arm in written.arms.items():
        teaches = arm.teaches
        if teaches is None:
            is_randomised = arm.overrides.get("send", "randomised") == "randomised"
            may_learn = none_learns and "policy" not in arm.overrides and is_randomised
            teaches = keys_by_arm[name].learns or may_learn
        filled[name] = arm.model_dump() | {"teaches": teaches}
    return filled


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
        if isinstance(rule, RecentMessages) and rule.component not in (None, *written.components):
            raise ValueError(f"state.{name}.component: must name one of the components")
