"""A protocol: its keys, and what follows from them."""

import datetime
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import islice, product
from typing import Any

from app.trial.protocol.declaring import (
    MAX_WEIGHTS,
    nothing_required,
)
from app.trial.protocol.factors import Factor
from app.trial.protocol.keys import DESIGNS, Keys
from app.trial.protocol.overlays import (
    Overlay,
    PolicyName,
    factors_under,
    keys_under,
)
from app.trial.protocol.tables import (
    Allocation,
    TermPrior,
)
from app.trial.schedule.nights import Nights
from app.trial.schedule.points import EVENT, WEEKDAYS, Schedule, Slot, Weekday
from app.trial.states.design import Range, Report, State, indicator
from app.trial.states.state_rules import Category, Given, RecentMessages, RecentRewards


class Protocol(Keys, json_schema_extra=nothing_required):
    @property
    def learns_sending(self) -> bool:
        return self.policy not in ("fixed", "budget") and self.send == "randomised"

    @cached_property
    def learner(self) -> PolicyName:
        """The policy that is updated, whether it learns when to send or only which message."""
        if self.send != "never" and any(own.learned for own in self.factors.values()):
            return "blr" if self.policy == "blr" else "rebandit"
        return self.policy if self.learns_sending else "fixed"

    @property
    def allocator(self) -> PolicyName:
        """The policy that gives the probability of a message."""
        return self.policy if self.send == "randomised" else "fixed"

    @property
    def learns(self) -> bool:
        return self.learner != "fixed"

    @property
    def personalises(self) -> bool:
        return self.learner == "rebandit"

    @property
    def has_yes_or_no_reward(self) -> bool:
        """As simulations and sample sizes take a reward from 0 to 1."""
        return (self.reward.min, self.reward.max) == (0, 1)

    @property
    def learns_cost(self) -> bool:
        return self.delayed_cost == "learned"

    @cached_property
    def schedule(self) -> Schedule:
        """Of all components."""

        def days(own: Sequence[Weekday] | None) -> frozenset[int]:
            return frozenset(map(WEEKDAYS.index, own or self.weekdays or WEEKDAYS))

        slots = [
            Slot(time, name, days(own.weekdays))
            for time in self.times_of_day
            for name, own in sorted(self.components.items())
            if time in own.times_of_day
        ] or [Slot(time, None, days(None)) for time in self.times_of_day]
        for name, own in sorted(self.components.items()):
            most = (own.max_points_per_day or self.max_points_per_day) * own.triggered
            slots += [Slot(EVENT, name, days(own.weekdays), True)] * most
        slots = slots or [Slot(EVENT, None, days(None), True)] * self.max_points_per_day
        starts = datetime.time.fromisoformat(self.day_starts_at)
        return Schedule(self.days, tuple(slots), self.late_hours, starts)

    @property
    def last_index(self) -> int:
        return self.schedule.last_index

    def replaced(self, **keys: Any) -> "Protocol":
        """Unchecked. Unlike `model_copy`, it keeps nothing that was derived from the old keys."""
        own = {name: getattr(self, name) for name in type(self).model_fields}
        return Protocol.model_construct(**own | keys)

    def part(self, arm: str | None = None, component: str | None = None) -> "Protocol":
        """The keys in force for that arm and component. Left out, each is one that learns."""
        if not (self.arms or self.components) and self.send == "randomised":
            return self
        if (arm, component) not in self._parts:
            name = component or self.learning_component
            if arm is None and self.arms:
                arms = (self.part(own, name) for own in self.arms)
                found = max(
                    arms,
                    key=lambda own: (own.learns, own.send == "randomised", own.send == "always"),
                )
            else:
                overlays = self.arms.get(arm or ""), self.components.get(name or "")
                found = self.replaced(**keys_under(dict(self), *overlays))
            self._parts[arm, component] = found
        return self._parts[arm, component]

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
        is_learned = component in (None, self.learning_component)
        return is_learned and (arm is None or bool(self.arms[arm].teaches))

    @cached_property
    def all_outcomes(self) -> dict[str, Range]:
        """Of every component."""
        parts = [self.part(None, name) for name in self.schedule.components]
        return {name: limits for own in parts for name, limits in own.outcomes.items()}

    @cached_property
    def _parts(self) -> dict[tuple[str | None, str | None], "Protocol"]:
        return {}

    @cached_property
    def factor_names(self) -> list[str]:
        """Of every arm and component."""
        overlays: list[Overlay] = [*self.arms.values(), *self.components.values()]
        theirs = (name for own in overlays for name in own.factors or ())
        return list(dict.fromkeys([*self.factors, *theirs]))

    def declared_as_learned(self) -> list[tuple[str, Factor]]:
        """In each arm. They have weights, whether or not they are learned just now."""
        component = self.components.get(self.learning_component or "")
        return [
            (name, factor)
            for arm in self.arms or [""]
            for name, factor in factors_under(self.factors, self.arms.get(arm), component).items()
            if factor.learned
        ]

    @property
    def nights(self) -> Nights:
        every = self.update_every_days, self.hyperparameter_every_days
        return Nights(self.timezone, self.update_time, *every)

    @cached_property
    def reported_states(self) -> dict[str, Given]:
        return {n: r for n, r in self.state.items() if isinstance(r, Given) and not r.source}

    @cached_property
    def attributes(self) -> dict[str, Given]:
        return {n: r for n, r in self.state.items() if isinstance(r, Given) and r.source}

    @cached_property
    def longest_window(self) -> int:
        """How many points back the states look."""
        recent = (r for r in self.state.values() if isinstance(r, RecentRewards | RecentMessages))
        return max((rule.window for rule in recent), default=0)

    def curve(self, noise_variance: float | None) -> Allocation:
        """The allocation under a policy with this σ²."""
        curve = self.allocation
        if not curve.follows_noise or noise_variance is None or noise_variance <= 0:
            return curve
        b = curve.b * math.sqrt(self.noise_variance / noise_variance)
        return curve.model_copy(update={"b": b})

    def range_of(self, factor: str) -> Range:
        """Of a state, or of a category's 0/1 column."""
        return self.state[self.state_of(factor)].limits(self.days, self.reward)

    @cached_property
    def indicators(self) -> dict[str, tuple[str, str]]:
        """The 0/1 columns, each with its category and value."""
        categories = {n: rule for n, rule in self.state.items() if isinstance(rule, Category)}
        return {indicator(n, v): (n, v) for n, rule in categories.items() for v in rule.values[1:]}

    def state_of(self, factor: str) -> str:
        return self.indicators[factor][0] if factor in self.indicators else factor

    def as_numbers(self, state: State) -> dict[str, float]:
        """By factor: each category is replaced by its 0/1 columns."""
        numbers = {name: value for name, value in state.items() if not isinstance(value, str)}
        for column, (name, value) in self.indicators.items():
            if name in state:
                numbers[column] = float(state[name] == value)
        return numbers

    def columns_of(self, term: str) -> list[str]:
        """The terms that it stands for: `place:day` is `place[work]:day` and `place[gym]:day`."""
        choices = [
            [column for column, (of, _) in self.indicators.items() if of == name] or [name]
            for name in term.split(":")
        ]
        return [":".join(names) for names in islice(product(*choices), MAX_WEIGHTS + 1)]

    def priors(self, block: str) -> dict[str, TermPrior]:
        """Of `baseline` or `advantage`, with one entry for each weight."""
        written: dict[str, TermPrior] = getattr(self, block)
        return {
            column: prior for term, prior in written.items() for column in self.columns_of(term)
        }

    def read_report(self, sent: Mapping[str, Any]) -> Report:
        """Without its outcomes and unknown fields, so every protocol version reads it alike."""
        return DESIGNS[self.design].read_report(sent, self.reported_states)
