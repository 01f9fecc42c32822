"""Check that a new protocol's events, budgets and deciding ahead can work."""

from itertools import product

from app.trial.protocol.overlays import Component
from app.trial.protocol.protocol import Protocol

_MOST_TRIGGERED = 4


def check_points(written: Protocol) -> None:
    """Raise ValueError unless the study, or each component, has either times of day or events.

    Call it before the protocol's schedule is used. It also limits what can be triggered.
    """
    tables: dict[str, Protocol | Component] = {
        f"components.{name}.": table for name, table in written.components.items()
    }
    for path, table in (tables or {"": written}).items():
        if table.triggered and written.design != "custom":
            raise ValueError(f'{path}triggered: it needs design = "custom"')
        if table.triggered and table.times_of_day:
            raise ValueError(f"{path}times_of_day: triggered points have none")
        if not (table.triggered or table.times_of_day):
            raise ValueError(f"{path}times_of_day: give at least one, or triggered = true")
        for name in ("max_points_per_day", "min_minutes_between_events"):
            if isinstance(table, Component) and table.overrides.get(name) and not table.triggered:
                raise ValueError(f"{path}{name}: it needs triggered = true")
    if len(written.schedule.triggered) > _MOST_TRIGGERED:
        raise ValueError(f"components: at most {_MOST_TRIGGERED} can be triggered")


def check_timing(written: Protocol) -> None:
    """Raise ValueError if a budget, a gap, `only_after` or `ahead_days` cannot work as given."""
    schedule = written.schedule
    for arm, component in product(written.pathways, schedule.components):
        keys = written.keys_for(arm, component)
        overlay = written.components.get(component or "")
        if keys.allocator == "budget" and not keys.budget:
            raise ValueError('budget: policy = "budget" needs {messages_per_day, expected_points}')
        if keys.allocator == "budget" and keys.budget and keys.budget.split_at:
            if component not in schedule.triggered:
                raise ValueError("budget.split_at: only triggered points can be split by the clock")
            if written.day_starts_at in keys.budget.split_at:
                raise ValueError(
                    f"budget.split_at: the first block begins with the day, at "
                    f"{written.day_starts_at}; give only the times at which the others begin"
                )
        if keys.weekdays and keys.every_days % 7 == 0:
            path = f"components.{component}." if component else ""
            raise ValueError(
                f"{path}every_days: a multiple of 7 always falls on the same weekday, so with "
                "`weekdays` some people would have no points; give only one of them"
            )
        component_gap = overlay and overlay.overrides.get("min_points_between_messages")
        if (keys.min_points_between_messages or component_gap) and component in schedule.triggered:
            raise ValueError(
                "min_points_between_messages: it cannot count triggered points; use "
                "min_minutes_between_messages"
            )
        possible_leaders = schedule.due.components.keys() - {component}
        if overlay and overlay.only_after not in (None, *possible_leaders):
            raise ValueError(
                f"components.{component}.only_after: must name another component, with times of day"
            )
    if written.ahead_days and not written.times_of_day:
        raise ValueError("ahead_days: triggered points cannot be decided ahead")


def check_days_are_reached(protocol: Protocol) -> None:
    """Raise ValueError if a stage, or a component's first point, lies after the last day."""
    days = {f"stages.{name}.day": stage.day for name, stage in protocol.stages.items()}
    days["first_day"] = protocol.first_day
    for name, component in protocol.components.items():
        days[f"components.{name}.first_day"] = component.overrides.get("first_day")
    for path, day in days.items():
        if day and day > protocol.days:
            raise ValueError(f"{path}: day {day} is after the last day, {protocol.days}")
