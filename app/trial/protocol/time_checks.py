"""Check that a new protocol's events, budgets and deciding ahead can work."""

from itertools import product

from app.trial.protocol.overlays import Component
from app.trial.protocol.protocol import Protocol

_MOST_TRIGGERED = 4


def check_points(written: Protocol) -> None:
    """Before its schedule is used."""
    parts: dict[str, Protocol | Component] = {
        f"components.{name}.": own for name, own in written.components.items()
    }
    for path, own in (parts or {"": written}).items():
        if own.triggered and written.design != "custom":
            raise ValueError(f'{path}triggered: it needs design = "custom"')
        if own.triggered and own.times_of_day:
            raise ValueError(f"{path}times_of_day: triggered points have none")
        if not (own.triggered or own.times_of_day):
            raise ValueError(f"{path}times_of_day: give at least one, or triggered = true")
        for name in ("max_points_per_day", "min_minutes_between_events"):
            if isinstance(own, Component) and own.overrides.get(name) and not own.triggered:
                raise ValueError(f"{path}{name}: it needs triggered = true")
    if len(written.schedule.triggered) > _MOST_TRIGGERED:
        raise ValueError(f"components: at most {_MOST_TRIGGERED} can be triggered")


def check_time(written: Protocol) -> None:
    schedule = written.schedule
    for arm, component in product(written.arms or [None], schedule.components):
        keys, own = written.keys_for(arm, component), written.components.get(component or "")
        if keys.allocator == "budget" and not keys.budget:
            raise ValueError('budget: policy = "budget" needs {messages_per_day, expected_points}')
        own_gap = own and own.overrides.get("min_points_between_messages")
        if (keys.min_points_between_messages or own_gap) and component in schedule.triggered:
            raise ValueError(
                "min_points_between_messages: it cannot count triggered points; use "
                "min_minutes_between_messages"
            )
        if own and own.only_after not in (None, *schedule.due.components.keys() - {component}):
            raise ValueError(
                f"components.{component}.only_after: must name another component, with times of day"
            )
    if written.ahead_days and not written.times_of_day:
        raise ValueError("ahead_days: triggered points cannot be decided ahead")
