"""The one record of the rules of a decision, for the service, `verify` and the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from app.trial.assignment.caps import CAPS
from app.trial.assignment.levels import KINDS, Drawn
from app.trial.assignment.policies import POLICIES, Policy
from app.trial.learning.reward_model import RewardModel, Terms
from app.trial.participants.history import History, Situation
from app.trial.protocol.factors import Factor
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.tables import Budget
from app.trial.schedule.points import Point, Schedule
from app.trial.states.dosage import DOSAGE_POINTS
from app.trial.states.state_rules import RecentMessages, RecentRewards


class Reach(NamedTuple):
    """How much of a history a decision needs."""

    points: int = 0  # the actions and rewards so many points away
    messages: int = 0  # the messages so many points away
    events: int = 0  # so many of each triggered component's last events

    def covering(self, other: "Reach") -> "Reach":
        return Reach(*map(max, self, other))


@dataclass(frozen=True)
class Rules:
    protocol: Protocol  # the keys in force
    whole: Protocol  # the study's, with all arms and components
    policy: Policy
    schedule: Schedule  # of all components
    caps: Sequence[tuple[str, object, Schedule]]  # each key that is set, and the points it counts
    factors: Mapping[str, Factor]  # what is drawn about a message
    reach: Reach
    needs_state: bool  # alike in all arms, so that no refusal tells them apart
    teaches: bool  # whether the model learns from these decisions

    @cached_property
    def model(self) -> RewardModel:
        """Made when first used, since each holds matrices and most rules are never used."""
        return RewardModel(self.protocol, self.whole)

    @property
    def fallback_probability(self) -> float | None:
        """Where only the message's levels are learned, only they fall back, to their shares."""
        return self.protocol.fallback_probability if self.protocol.learns_sending else None

    @property
    def budget(self) -> Budget | None:
        return self.protocol.budget if self.protocol.allocator == "budget" else None

    @property
    def counts_minutes(self) -> bool:
        """Whether a cap needs the time of a scheduled point's message."""
        return bool(self.values_of("min_minutes_between_messages"))

    def values_of(self, cap: str) -> list[Any]:
        """The study's value for that cap, and the component's own, where they are set."""
        return [value for name, value, _ in self.caps if name == cap]

    def cap_reached(self, history: History, point: Point, moment: datetime) -> str | None:
        for name, value, counted in self.caps:
            if CAPS[name].forbids(value, counted, history, point, moment):
                return name
        return None

    def features(
        self,
        terms: Terms,
        situation: Situation,
        action: int,
        probability: float,
        drawn: Mapping[str, Drawn],
    ) -> tuple[list[float], list[float] | None]:
        """For the model and for its carryover. An update passes over a decision without any."""
        if not self.teaches:
            return [], None
        sent = {name: {one["level"]: 1.0} for name, one in drawn.items()}
        own = self.model.features(terms, situation.dosage, action, probability, sent)
        return own, self.model.carryover_features(situation, action)


def rules_for(protocol: Protocol, arm: str | None = None, component: str | None = None) -> Rules:
    """Left out, the arm and the component are those that learn."""
    component = component or protocol.learning_component
    keys, schedule = protocol.part(arm, component), protocol.schedule
    own, is_learned = schedule.only(component), component == protocol.learning_component
    sources = [(keys, schedule), (protocol.components.get(component or ""), own)]
    caps = [
        (name, value, counted)
        for name in CAPS
        for source, counted in sources
        if (value := getattr(source, name, None)) is not None
    ]
    windows = [
        (component, max(DOSAGE_POINTS, keys.wear.window if keys.wear and is_learned else 0)),
        *(
            (getattr(rule, "component", None) or protocol.learning_component, rule.window)
            for rule in protocol.state.values()
            if isinstance(rule, RecentRewards | RecentMessages)
        ),
    ]
    events = schedule.triggered
    reach = Reach(
        max((schedule.only(of).span(size) for of, size in windows if of not in events), default=0),
        max((CAPS[name].reach(value, counted) for name, value, counted in caps), default=0),
        max((size for of, size in windows if of in events), default=0),
    )
    return Rules(
        keys,
        protocol,
        POLICIES[keys.allocator],
        schedule,
        caps,
        keys.factors
        | ({KINDS: Factor.model_construct(shares=keys.messages)} if keys.messages else {}),
        reach,
        is_learned,
        protocol.teaches(arm, component),
    )


def all_rules(protocol: Protocol) -> dict[tuple[str | None, str | None], Rules]:
    """By arm and component; None where the study has none."""
    pairs = product(protocol.arms or [None], protocol.schedule.components)
    return {pair: rules_for(protocol, *pair) for pair in pairs}
