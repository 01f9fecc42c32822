"""A study's whole protocol: its keys, its arms and components, and the schedule that they give."""

import datetime
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field

from app.trial.protocol.declaring import REPLACES, Name, key, nothing_required
from app.trial.protocol.factors import Factor
from app.trial.protocol.overlays import Arm, Component, Overlay
from app.trial.protocol.resolved import ResolvedKeys, merged_keys, resolve
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.schedule.nights import Nights
from app.trial.schedule.points import EVENT, WEEKDAYS, Schedule, Slot
from app.trial.states.design import Range
from app.trial.wording import share


class Protocol(KeysWithColumns, json_schema_extra=nothing_required):
    """Every choice that a study makes."""

    # The other keys are declared in `keys.py`. These are apart, since overlays are made of those.
    # fmt: off
    arms: Annotated[dict[Name, Arm], Field(max_length=16)] = key(
        dict, "`{name = {share, …}}`: [groups of people](arms.md#arms) with rules of their own",
        "messages", amendable="not names, shares or `teaches`", since=3,
        words=lambda p: (
            f"The arm “{name}” has {share(arm.share, sum(a.share for a in p.arms.values()))} of "
            f"the participants, and {arm.words()}."
            + (" The model learns from it." if p.teaches(name) else "")
            for name, arm in p.arms.items()
        ),
    )
    stratify_by: Annotated[list[Name], Field(max_length=8)] = key(
        list, "attributes with `values`, within which the arms are balanced", "messages", since=3,
        words="Arms are drawn in balanced blocks within each {}.", used=lambda p: p.stratify_by,
    )
    components: Annotated[dict[Name, Component], Field(max_length=12)] = key(
        dict, "`{name = {times_of_day, …}}`: [interventions](arms.md#components) with points of "
        "their own", "messages", amendable="not names, times or weekdays", since=3,
        words=lambda p: (
            f"The component “{name}” has {component.words()}."
            for name, component in p.components.items()
        ),
    )
    learning_component: Name | None = key(
        None, "the one component that may learn; by default the one that does, or else the first",
        "learning", since=3, words="Only the component “{}” is learned from.",
    )
    # fmt: on

    def keys_for(self, arm: str | None = None, component: str | None = None) -> ResolvedKeys:
        """Return the keys in force for an arm and a component. Left out, each is one that learns.

        If no arm learns, one that randomises is taken, or else one that always sends.
        """
        if (arm, component) not in self._resolved:
            component_name = component or self.learning_component
            if arm is None and self.arms:
                keys = max(
                    (self.keys_for(arm_name, component_name) for arm_name in self.arms),
                    key=lambda keys: (
                        keys.learns,
                        keys.send == "randomised",
                        keys.send == "always",
                    ),
                )
            else:
                keys = resolve(self, self._overlays_of(arm, component_name))
            self._resolved[arm, component] = keys
        return self._resolved[arm, component]

    @cached_property
    def _resolved(self) -> dict[tuple[str | None, str | None], ResolvedKeys]:
        """What `keys_for` has returned, by arm and component."""
        return {}

    def _overlays_of(self, arm: str | None, component: str | None) -> list[Overlay]:
        """Return that arm and that component, in the order in which they override."""
        overlays = self.arms.get(arm or ""), self.components.get(component or "")
        return [overlay for overlay in overlays if overlay]

    def inherits(self, name: str, arm: str | None, component: str | None) -> bool:
        """Whether the study's own value of a key still counts in that arm and component."""
        return not any(
            name in overlay.overrides and overlay.merges[name] is REPLACES
            for overlay in self._overlays_of(arm, component)
        )

    @property
    def overlays(self) -> list[Overlay]:
        """All arms and components."""
        return [*self.arms.values(), *self.components.values()]

    @cached_property
    def schedule(self) -> Schedule:
        """The points of all components: in a day, first the scheduled ones and then the events."""
        scheduled = [
            self._slot(time, name)
            for time in self.times_of_day
            for name in sorted(self.components)
            if time in self.components[name].times_of_day
        ]
        slots = scheduled or [self._slot(time, None) for time in self.times_of_day]
        for name in sorted(self.components):
            if self.components[name].triggered:
                slots += self._event_slots(name)
        day_starts_at = datetime.time.fromisoformat(self.day_starts_at)
        all_slots = tuple(slots or self._event_slots(None))
        return Schedule(self.days, all_slots, self.late_hours, day_starts_at)

    def _slot(self, time_of_day: str, component: str | None, triggered: bool = False) -> Slot:
        """Return a component's slot in the day, with the weekdays on which it has a point."""
        weekdays = self._component_value(component, "weekdays") or WEEKDAYS
        return Slot(time_of_day, component, frozenset(map(WEEKDAYS.index, weekdays)), triggered)

    def _event_slots(self, component: str | None) -> list[Slot]:
        """Return a slot for each event that a triggered component can have in a day."""
        count: int = self._component_value(component, "max_points_per_day")
        return [self._slot(EVENT, component, triggered=True)] * count

    def _component_value(self, component: str | None, name: str) -> Any:
        """Return a key's value in a component, for a key that no arm may override."""
        return merged_keys(self, self._overlays_of(None, component))[name]

    @property
    def last_index(self) -> int:
        """The number of a participant's last point."""
        return self.schedule.last_index

    @property
    def nights(self) -> Nights:
        """When the policy's updates are due."""
        every = self.update_every_days, self.hyperparameter_every_days
        return Nights(self.timezone, self.update_time, *every)

    def replaced(self, **changes: Any) -> "Protocol":
        """Return an unchecked copy with these keys changed, and with nothing cached."""
        keys = {name: getattr(self, name) for name in Protocol.model_fields}
        return Protocol.model_construct(**keys | changes)

    @cached_property
    def leaders(self) -> dict[str | None, int]:
        """By component, how many others it follows through `only_after`."""
        counts: dict[str | None, int] = {}
        for name, component in self.components.items():
            followed = {name}
            while (leader := component.only_after) and leader not in followed:
                followed.add(leader)
                component = self.components[leader]
            counts[name] = len(followed) - 1
        return counts

    def teaches(self, arm: str | None, component: str | None = None) -> bool:
        """Whether the model learns from the decisions of that arm and component."""
        is_learned = component in (None, self.learning_component)
        return is_learned and (arm is None or bool(self.arms[arm].teaches))

    @cached_property
    def all_outcomes(self) -> dict[str, Range]:
        """The further outcomes of every component, with their ranges."""
        return {
            name: limits
            for component in self.schedule.components
            for name, limits in self.keys_for(None, component).outcomes.items()
        }

    @cached_property
    def factor_names(self) -> list[str]:
        """The names of the factors of the study, and of every arm and component."""
        added = (name for overlay in self.overlays for name in overlay.overrides.get("factors", ()))
        return list(dict.fromkeys([*self.factors, *added]))

    def declared_as_learned(self) -> list[tuple[str, Factor]]:
        """Return each arm's factors with `learned = true`, so a name can come several times.

        These have weights in the model, even where `policy = "fixed"` stops their learning.
        """
        keys_by_arm = (
            merged_keys(self, self._overlays_of(arm, self.learning_component))
            for arm in self.arms or [""]
        )
        return [
            (name, factor)
            for keys in keys_by_arm
            for name, factor in keys["factors"].items()
            if factor.learned
        ]
