"""Complete a new protocol's arms and components, and check that they can work together."""

import math
from fractions import Fraction
from typing import Any

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import USUAL_TIMES
from app.trial.states.state_rules import Category, RecentMessages

_LARGEST_BLOCK, _MOST_SLOTS = 100, 48


def with_components_times(given: dict[str, Any], inherited: Any) -> dict[str, Any]:
    """Unchecked keys, in which each component has its times, and the study has all of them."""
    components = {
        name: _with_times(own, inherited, given.get("triggered") is True)
        for name, own in given["components"].items()
    }
    written = [c.get("times_of_day") for c in components.values() if isinstance(c, dict)]
    lists = [
        own
        for own in (inherited, *written)
        if isinstance(own, list) and all(isinstance(t, str) for t in own)
    ]
    times = list(dict.fromkeys(time for own in lists for time in own))
    if times != inherited:
        if set(times) <= set(USUAL_TIMES):
            lists.append(sorted(times, key=USUAL_TIMES.index))
        times = _merged(lists, times)
    return given | {"components": components, "times_of_day": times}


def _with_times(own: Any, inherited: Any, study_is_triggered: bool) -> Any:
    if not isinstance(own, dict):
        return own
    if own.get("triggered", study_is_triggered and not own.get("times_of_day")) is True:
        return {"times_of_day": [], "triggered": True} | own
    return {"times_of_day": inherited} | own if inherited else own


def _merged(orders: list[list[str]], times: list[str]) -> list[str]:
    """Each time as early as all the orders allow. Where they disagree, the last one gives way."""
    merged: list[str] = []
    while left := [time for time in times if time not in merged]:
        waiting = {time for own in orders for time in [t for t in own if t in left][1:]}
        if free := [time for time in left if time not in waiting]:
            merged.append(free[0])
        else:
            orders = orders[:-1]
    return merged


def completed(written: Protocol) -> dict[str, Any]:
    """The keys that say who learns and who teaches, which no amendment may then change."""
    arms: list[str | None] = [*written.arms] or [None]
    names = list(written.components)
    learning = [n for n in names if any(written.keys_for(arm, n).learns for arm in arms)]
    if written.learning_component not in (None, *names):
        raise ValueError("learning_component: must name one of the components")
    chosen = written.learning_component or next(iter(learning + names), None)
    if others := [name for name in learning if name != chosen]:
        raise ValueError(
            f"components.{others[0]}: it would learn, but only one component may, and that is "
            f'{chosen}; give it policy = "fixed"'
        )
    parts = {name: written.keys_for(name, chosen) for name in written.arms}
    if len({own.learner for own in parts.values() if own.learns}) > 1:
        raise ValueError("arms: those that learn share one model, so they need the same policy")
    none_learns = not any(own.learns for own in parts.values())
    filled = {}
    for name, arm in written.arms.items():
        is_randomised = arm.overrides.get("send", "randomised") == "randomised"
        may_learn = none_learns and "policy" not in arm.overrides and is_randomised
        teaches = parts[name].learns or may_learn if arm.teaches is None else arm.teaches
        filled[name] = arm.model_dump() | {"teaches": teaches}
    if not none_learns and not any(arm["teaches"] for arm in filled.values()):
        raise ValueError("arms: one of them learns, and none has teaches = true")
    return {"arms": filled, "learning_component": chosen}


def check_overlays(written: Protocol) -> None:
    _check_arms(written)
    for name, own in written.components.items():
        if own.times_of_day != [time for time in written.times_of_day if time in own.times_of_day]:
            raise ValueError(
                f"components.{name}.times_of_day: must list each once, in the order of the day: "
                + ", ".join(written.times_of_day)
            )
    if sum(len(own.times_of_day) for own in written.components.values()) > _MOST_SLOTS:
        raise ValueError(f"components: together they may have {_MOST_SLOTS} points in a day")
    for name, rule in written.state.items():
        if isinstance(rule, RecentMessages) and rule.component not in (None, *written.components):
            raise ValueError(f"state.{name}.component: must name one of the components")


def _check_arms(written: Protocol) -> None:
    if len(written.arms) == 1:
        raise ValueError("arms: give two or more")
    if written.stratify_by and not written.arms:
        raise ValueError("stratify_by: it needs `arms`")
    for name in written.stratify_by:
        if not isinstance(written.attributes.get(name), Category):
            raise ValueError(
                f'stratify_by: {name} must be a category, with `values` and from = "attribute"'
            )
    if sum(whole_shares(written).values()) > _LARGEST_BLOCK:
        raise ValueError(
            f"arms: the shares need a block of over {_LARGEST_BLOCK} people; use small numbers"
        )


def whole_shares(protocol: Protocol) -> dict[str, int]:
    """The smallest whole numbers in their proportions: 0.6 and 0.4 give 3 and 2."""
    exact = {name: Fraction(repr(arm.share)) for name, arm in protocol.arms.items()}
    scale = math.lcm(*(share.denominator for share in exact.values()))
    common = math.gcd(*(int(share * scale) for share in exact.values()))
    return {name: int(share * scale) // common for name, share in exact.items()}
