"""A study's whole protocol: its keys, its arms and components, and the schedule that they give."""

import datetime
from collections.abc import Container
from functools import cached_property
from itertools import product
from typing import Annotated, Any

from pydantic import Field

from app.trial.protocol.declaring import REPLACES, Name, key, nothing_required
from app.trial.protocol.factors import Factor
from app.trial.protocol.overlays import MOST_ARMS, MOST_COMPONENTS, Arm, Component, Overlay
from app.trial.protocol.resolved import ResolvedKeys, merged_keys, resolve
from app.trial.protocol.stages import MOST_STAGES, Pathway, Stage, StageName, whole_shares
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.protocol.tables import Wear
from app.trial.schedule.points import EVENT, WEEKDAYS, Rhythm, Schedule, Slot
from app.trial.states.design import Range, states_in_term
from app.trial.states.state_rules import RecentRewards
from app.trial.wording import plain, share

_WITHOUT_MESSAGES = Arm.model_validate({"send": "never"})


class Protocol(KeysWithColumns, json_schema_extra=nothing_required):
    """Every choice that a study makes."""

    # The other keys are declared in `keys.py`. These are apart, since overlays are made of those.
    # fmt: off
    arms: Annotated[dict[Name, Arm], Field(max_length=MOST_ARMS)] = key(
        dict, "`{name = {share, …}}`: [groups of people](arms.md#arms) with rules of their own",
        "messages", amendable="not names or `teaches`; new ones can be added", since=3,
        words=lambda p: (
            f"The arm “{name}” has {share(arm.share, sum(a.share for a in p.arms.values()))} of "
            f"the participants, and {arm.words()}."
            + p.teaching_in_words(name)
            for name, arm in p.arms.items()
        ),
    )
    stratify_by: Annotated[list[Name], Field(max_length=8)] = key(
        list, "attributes with `values`, within which the arms are balanced", "messages", since=3,
        words="Arms are drawn in balanced blocks within each {}.", used=lambda p: p.stratify_by,
    )
    components: Annotated[dict[Name, Component], Field(max_length=MOST_COMPONENTS)] = key(
        dict, "`{name = {times_of_day, …}}`: [interventions](arms.md#components) with points of "
        "their own", "messages", since=3,
        amendable="not names, times, days or what defines a model",
        words=lambda p: (
            f"The component “{name}” has {component.words()}."
            for name, component in p.components.items()
        ),
    )
    learning_component: Name | None = key(
        None, "the [learner](learners.md) that is meant where none is named; by default the first "
        "component that learns, or else the first",
        "learning", since=3,
        words=lambda p: f"Each of {plain(p.learning_components)} has a model of its own."
        if p.has_several_models
        else f"Only the component “{p.learning_component}” is learned from.",
    )
    stages: Annotated[dict[StageName, Stage], Field(max_length=MOST_STAGES)] = key(
        dict, "`{name = {day, when, arms, …}}`: [further randomisations](stages.md)", "messages",
        amendable="their arms, and further arms in `among`", since=4,
        words=lambda p: (
            sentence for name, stage in p.stages.items() for sentence in stage.words(name)
        ),
    )
    # fmt: on

    def keys_for(
        self, arm: Pathway | str | None = None, component: str | None = None
    ) -> ResolvedKeys:
        """Return the keys in force for an arm, or a whole pathway, and a component.

        Left out, each is one that learns. If no pathway learns, one that randomises is taken, or
        else one that always sends.
        """
        if (arm, component) not in self._resolved:
            component_name = component or self.learning_component
            if arm is None:
                keys = max(
                    (self.keys_for(pathway, component_name) for pathway in self.pathways),
                    key=lambda keys: (
                        keys.learns,
                        keys.send == "randomised",
                        keys.send == "always",
                    ),
                )
            elif isinstance(arm, str):
                keys = self.keys_for(Pathway(arm), component_name)
            else:
                overlays = self._overlays_of(arm, component_name)
                keys = resolve(self, overlays, component_name, self._reward_ranges)
            self._resolved[arm, component] = keys
        return self._resolved[arm, component]

    @cached_property
    def _resolved(self) -> dict[tuple[Pathway | str | None, str | None], ResolvedKeys]:
        """What `keys_for` has returned, by arm and component."""
        return {}

    @cached_property
    def learning_components(self) -> list[str | None]:
        """The components that have a model, with `learning_component` first.

        In a study without components it is `[None]`. No amendment changes it.
        """
        with_a_model = (name for name, component in self.components.items() if component.has_model)
        return list(dict.fromkeys([self.learning_component, *with_a_model]))

    @cached_property
    def dispatched(self) -> list[str | None]:
        """The components whose points the service makes itself. No amendment changes it.

        In a study without components it is `[None]` or empty.
        """
        return [
            name
            for name in self.components or [None]
            if self._component_value(name, "dispatch")
            and (self.components[name] if name else self).times_of_day
        ]

    @property
    def asked_components(self) -> list[str]:
        """The named components whose decisions phones ask for, since they are not dispatched."""
        return [name for name in self.components if name not in self.dispatched]

    @property
    def has_app(self) -> bool:
        """Whether phones ask for any of the decisions."""
        return bool(self.asked_components) or not self.dispatched

    @cached_property
    def asks_questions(self) -> bool:
        """Whether the service asks a question at the points of any component."""
        return any(self.keys_for(None, name).question for name in self.dispatched)

    @property
    def has_several_models(self) -> bool:
        """Whether more than one component has a model."""
        return len(self.learning_components) > 1

    @property
    def learners(self) -> list[ResolvedKeys]:
        """The keys of each component that has a model, in an arm where it learns if any does."""
        return [self.keys_for(None, component) for component in self.learning_components]

    @cached_property
    def counts_other_rewards(self) -> bool:
        """Whether a model or a state needs the rewards of a component besides the learning one."""
        counted = {
            rule.component for rule in self.state.values() if isinstance(rule, RecentRewards)
        }
        return self.has_several_models or bool(counted - {None, self.learning_component})

    def model_read_by(self, component: str | None) -> str | None:
        """Return the component whose policy versions this one's decisions record.

        That is itself if it has a model, and otherwise the learning component.
        """
        return component if component in self.learning_components else self.learning_component

    @cached_property
    def wear_by_component(self) -> dict[str | None, Wear]:
        """The `wear` of each model that has one."""
        return {keys.component: keys.wear for keys in self.learners if keys.wear}

    def reward_range(self, component: str | None) -> Range:
        """Return the range of a component's rewards or, with None, of the learning component's."""
        return self._reward_ranges.get(component, self.reward)

    @cached_property
    def _reward_ranges(self) -> dict[str | None, Range]:
        """The range of each component's rewards, and under None the learning component's."""
        return {
            name: self._component_value(name or self.learning_component, "reward")
            for name in (None, *self.components)
        }

    def _overlays_of(self, pathway: Pathway, component: str | None) -> list[Overlay]:
        """Return the pathway's arms and that component, in the order in which they override."""
        overlays = [
            self.arms.get(pathway.arm or ""),
            *self._stage_arms(pathway).values(),
            self.components.get(component or ""),
            None if self.exists_in(pathway.arm, component) else _WITHOUT_MESSAGES,
        ]
        return [overlay for overlay in overlays if overlay]

    def _stage_arms(self, pathway: Pathway) -> dict[str, Arm]:
        """Return the pathway's arms by stage, in the protocol's order.

        An arm that a later version has added is left out.
        """
        drawn = dict(pathway.stages)
        return {
            name: stage.arms[drawn[name]]
            for name, stage in self.stages.items()
            if drawn.get(name) in stage.arms
        }

    @cached_property
    def keys_by_slot(self) -> list[ResolvedKeys]:
        """For each slot of a day, its component's keys in an arm that learns."""
        return [self.keys_for(None, slot.component) for slot in self.schedule.slots]

    def inherits(self, name: str, pathway: Pathway, component: str | None) -> bool:
        """Whether the study's own value of a key still counts in that pathway and component."""
        return not any(
            name in overlay.overrides and overlay.merges[name].combine is REPLACES.combine
            for overlay in self._overlays_of(pathway, component)
        )

    @property
    def overlays(self) -> list[Overlay]:
        """All arms, the stages' too, and all components."""
        stage_arms = (arm for stage in self.stages.values() for arm in stage.arms.values())
        return [*self.arms.values(), *stage_arms, *self.components.values()]

    def arms_of(self, stage: str | None) -> dict[str, Arm]:
        """Return a stage's arms or, with None, those that are drawn at enrolment."""
        return self.stages[stage].arms if stage else self.arms

    def open_shares(self, stage: str | None = None) -> dict[str, int]:
        """Return the shares of the arms that are not closed, as the smallest whole numbers."""
        return whole_shares({name: arm.share for name, arm in self.arms_of(stage).items()})

    @cached_property
    def pathways(self) -> list[Pathway]:
        """Every pathway that a participant can be on, from the shortest to the longest."""
        pathways = []
        for arm in self.arms or [None]:
            stages = {name: stage for name, stage in self.stages.items() if stage.takes(arm)}
            for drawn in product(*([None, *stage.arms] for stage in stages.values())):
                pathways.append(Pathway.of(arm, dict(zip(stages, drawn, strict=True))))
        return sorted(pathways, key=lambda pathway: len(pathway.stages))

    def stages_with_rules(self, pathway: Pathway) -> frozenset[str]:
        """Return the stages in which the pathway's arm has keys of its own."""
        return frozenset(name for name, arm in self._stage_arms(pathway).items() if arm.overrides)

    def next_stage_day(self, settled: Container[str]) -> int | None:
        """Return the earliest day of a stage that is not among the settled ones, if any has one."""
        days = (stage.day for name, stage in self.stages.items() if name not in settled)
        return min(filter(None, days), default=None)

    def exists_in(self, arm: str | None, component: str | None) -> bool:
        """Whether people in this first arm have the component's points."""
        only_in = self.components[component].only_in if component in self.components else None
        return arm is None or only_in is None or arm in only_in

    def schedule_in(self, arm: str | None) -> Schedule:
        """Return the schedule in which only the components that this first arm has are due."""
        return self._schedules_by_arm.get(arm or "", self.schedule)

    @cached_property
    def _schedules_by_arm(self) -> dict[str, Schedule]:
        """The schedule of each arm that lacks a component."""
        components = {
            arm: [name for name in self.components if self.exists_in(arm, name)]
            for arm in self.arms
        }
        return {
            arm: self.schedule.for_an_arm_with(names)
            for arm, names in components.items()
            if len(names) < len(self.components)
        }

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
        """Return a component's slot in the day, with the days on which it has a point."""
        weekdays = self._component_value(component, "weekdays") or WEEKDAYS
        rhythm = Rhythm(
            weekdays=frozenset(map(WEEKDAYS.index, weekdays)),
            every_days=self._component_value(component, "every_days"),
            first_day=self._component_value(component, "first_day"),
        )
        return Slot(time_of_day, component, rhythm, triggered)

    def _event_slots(self, component: str | None) -> list[Slot]:
        """Return a slot for each event that a triggered component can have in a day."""
        count: int = self._component_value(component, "max_points_per_day")
        return [self._slot(EVENT, component, triggered=True)] * count

    def _component_value(self, component: str | None, name: str) -> Any:
        """Return a key's value in a component, for a key that no arm may override."""
        return merged_keys(self, self._overlays_of(Pathway(), component))[name]

    @property
    def last_index(self) -> int:
        """The number of a participant's last point."""
        return self.schedule.last_index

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

    def teaches(self, pathway: Pathway, component: str | None = None) -> bool:
        """Whether a component's model, by default the learning one's, learns from that pathway.

        A stage's arm that does not say follows the arm before it, unless it has its own policy.
        """
        component = component or self.learning_component
        teaches = self.arms[pathway.arm].teaches_in(component) if pathway.arm in self.arms else True
        for arm in self._stage_arms(pathway).values():
            if arm.teaches is not None:
                teaches = arm.teaches_in(component)
            elif arm.overrides.keys() & {"policy", "send"}:
                teaches = self.keys_for(pathway, component).learns
        return bool(teaches) and component in self.learning_components

    def teaching_in_words(self, arm: str) -> str:
        """Say which models learn from an arm, in a sentence after a space. It is "" if none do."""
        taught = [name for name in self.learning_components if self.teaches(Pathway(arm), name)]
        if not taught:
            return ""
        if not self.has_several_models:
            return " The model learns from it."
        return f" It is learned from in {plain(taught)}."

    def states_with_weights(self, component: str | None) -> set[str]:
        """Return the states that a component's terms, or its learned factors' moderators, use."""
        learned = self.declared_as_learned(component)
        moderators = (term for _, factor in learned for term in factor.moderators)
        moderating = {self.state_of(name) for term in moderators for name in states_in_term(term)}
        return self.keys_for(None, component).states_in_terms | moderating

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

    @cached_property
    def attributes_with_shares(self) -> list[str]:
        """The attributes by which some factor's shares differ, in any arm or component."""
        tables = [
            self.factors,
            *(overlay.overrides.get("factors", {}) for overlay in self.overlays),
        ]
        used = {
            name for table in tables for keys in table.values() for name in keys.shares_by or ()
        }
        return [name for name in self.attributes if name in used]

    def declared_as_learned(self, component: str | None = None) -> list[tuple[str, Factor]]:
        """Return each arm's factors with `learned = true`, so a name can come several times.

        These have weights in the component's model, by default the learning component's, even
        where `policy = "fixed"` stops their learning.
        """
        keys_by_arm = (
            merged_keys(self, self._overlays_of(pathway, component or self.learning_component))
            for pathway in self.pathways
        )
        return [
            (name, factor)
            for keys in keys_by_arm
            for name, factor in keys["factors"].items()
            if factor.learned
        ]
