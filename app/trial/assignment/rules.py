"""The one record of the rules of a decision, for the service, `verify` and the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from app.trial.assignment.caps import CAPS
from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.assignment.policies import POLICIES, Policy
from app.trial.learning.reward_model import RewardModel
from app.trial.participants.history import History
from app.trial.participants.situations import Situations
from app.trial.protocol.factors import Factor
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.stages import Pathway
from app.trial.protocol.tables import Budget
from app.trial.schedule.points import Point, Schedule
from app.trial.states.design import State
from app.trial.states.dosage import DOSAGE_POINTS
from app.trial.states.state_rules import RecentMessages, RecentRewards


class Reach(NamedTuple):
    """How much of a participant's history a decision needs."""

    points: int = 0  # the actions and rewards so many points away
    messages: int = 0  # the messages so many points away
    events: int = 0  # so many of each triggered component's last events

    def covering(self, other: "Reach") -> "Reach":
        """Return the smallest reach that holds both."""
        return Reach(*map(max, self, other))


class CapInForce(NamedTuple):
    """A limit on messages that a protocol sets."""

    name: str  # of its key, and of its entry in `CAPS`
    value: Any
    counted: Schedule  # the points whose messages it counts


@dataclass(frozen=True)
class Rules:
    """All that the protocol says about the decisions of one pathway and one component."""

    keys: ResolvedKeys
    protocol: Protocol  # the study's, with all arms and components
    policy: Policy
    schedule: Schedule  # of all the components that the arm has
    caps: Sequence[CapInForce]
    factors: Mapping[str, Factor]  # what is drawn about a message
    reach: Reach
    needed_states: Sequence[str]  # alike in all arms, so that no refusal tells them apart
    teaches: bool  # whether the component's model learns from these decisions

    @cached_property
    def model(self) -> RewardModel:
        """The component's reward model or, if it has none, the learning component's.

        It holds matrices and most rules never need it, so it is made late.
        """
        return RewardModel(self.protocol, self.keys if self.has_model else None)

    @cached_property
    def situations(self) -> Situations:
        """Works out what the model sees at these rules' points."""
        return Situations()

    @property
    def has_model(self) -> bool:
        """Whether the component has a model of its own."""
        return self.keys.component in self.protocol.learning_components

    @property
    def reads_situations(self) -> bool:
        """Whether a state or a dosage bears on the decisions, or on what is learned from them."""
        return self.keys.learns or self.teaches or bool(self.factors)

    @property
    def fallback_probability(self) -> float | None:
        """The probability if the policy fails. None where only levels are learned."""
        return self.keys.fallback_probability if self.keys.learns_sending else None

    @property
    def budget(self) -> Budget | None:
        """The daily budget, if that is what gives the probability."""
        return self.keys.budget if self.keys.allocator == "budget" else None

    @property
    def counts_minutes(self) -> bool:
        """Whether a cap needs the time of a scheduled point's message."""
        return bool(self.values_of("min_minutes_between_messages"))

    def factors_in(self, state: State) -> Mapping[str, Factor]:
        """Return the factors, each with the shares that hold for someone in this state."""
        return {name: factor.for_state(state) for name, factor in self.factors.items()}

    def values_of(self, cap_name: str) -> list[Any]:
        """Return the study's value for that cap, and the component's own, where they are set."""
        return [cap.value for cap in self.caps if cap.name == cap_name]

    def cap_reached(self, history: History, point: Point, moment: datetime) -> str | None:
        """Return the name of the first cap that forbids a message at this point, if any does."""
        for cap in self.caps:
            if CAPS[cap.name].forbids(cap.value, cap.counted, history, point, moment):
                return cap.name
        return None


def rules_for(
    protocol: Protocol, arm: Pathway | str | None = None, component: str | None = None
) -> Rules:
    """Return the rules of an arm, or a whole pathway, and a component.

    Left out, each is one that learns.
    """
    component = component or protocol.learning_component
    keys = protocol.keys_for(arm, component)
    pathway = arm if isinstance(arm, Pathway) else Pathway(arm)
    schedule = protocol.schedule_in(pathway.arm)
    caps = _caps_in_force(protocol, keys, schedule, component)
    factors = dict(keys.factors)
    if keys.messages:
        factors[MESSAGE_KIND_FACTOR] = Factor.model_construct(shares=keys.messages)
    return Rules(
        keys=keys,
        protocol=protocol,
        policy=POLICIES[keys.allocator],
        schedule=schedule,
        caps=caps,
        factors=factors,
        reach=_reach(protocol, component, caps),
        needed_states=_needed_states(protocol, component),
        teaches=protocol.teaches(pathway, component),
    )


def _needed_states(protocol: Protocol, component: str | None) -> list[str]:
    """Return the states without which a component's available point is refused.

    A study's only model needs them all. Of several, each needs those that it has weights for.
    """
    if component not in protocol.learning_components:
        return []
    if not protocol.has_several_models:
        return list(protocol.state)
    with_weights = protocol.states_with_weights(component)
    return [name for name in protocol.state if name in with_weights]


def _caps_in_force(
    protocol: Protocol, keys: ResolvedKeys, schedule: Schedule, component: str | None
) -> list[CapInForce]:
    """Return the study's or arm's caps, which count all components, and the component's own."""
    sources = [
        (keys, schedule),
        (protocol.components.get(component or ""), schedule.only(component)),
    ]
    return [
        CapInForce(name, value, counted)
        for name in CAPS
        for source, counted in sources
        if (value := getattr(source, name, None)) is not None
    ]


def _reach(protocol: Protocol, component: str | None, caps: Sequence[CapInForce]) -> Reach:
    """Work out how much history the dosage, the states and the caps of a component look at."""
    schedule = protocol.schedule
    dosage_window = DOSAGE_POINTS
    if wear := protocol.wear_by_component.get(component):
        dosage_window = max(dosage_window, wear.window)
    windows = [(component, dosage_window)]  # each with the component whose points it counts
    for rule in protocol.state.values():
        if isinstance(rule, RecentRewards | RecentMessages):
            counted = rule.component or protocol.learning_component
            windows.append((counted, rule.window))
    triggered = schedule.triggered
    spans = [schedule.only(name).span(size) for name, size in windows if name not in triggered]
    return Reach(
        points=max(spans, default=0),
        messages=max(
            (CAPS[cap.name].reach(cap.value, _looked_at(cap, schedule)) for cap in caps), default=0
        ),
        events=max((size for name, size in windows if name in triggered), default=0),
    )


def _looked_at(cap: CapInForce, whole: Schedule) -> Schedule:
    """Return the points at which a cap looks. `only_after` looks at another component's."""
    return whole if cap.name == "only_after" else cap.counted


def all_rules(protocol: Protocol) -> dict[tuple[Pathway, str | None], Rules]:
    """Return the rules by pathway and component, which is None in a study that has none."""
    pairs = product(protocol.pathways, protocol.schedule.components)
    return {pair: rules_for(protocol, *pair) for pair in pairs}
