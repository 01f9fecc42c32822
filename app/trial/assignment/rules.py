"""The one record of the rules of a decision, for the service, `verify` and the simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from app.trial.assignment.caps import CAPS
from app.trial.assignment.levels import KINDS, Drawn
from app.trial.assignment.policies import POLICIES, Policy
from app.trial.learning.reward_model import RewardModel, Terms
from app.trial.participants.history import History, Situation
from app.trial.protocol.factors import Factor
from app.trial.protocol.keys import Protocol
from app.trial.schedule.points import Point, Schedule
from app.trial.states.dosage import DOSAGE_POINTS
from app.trial.states.state_rules import RecentMessages, RecentRewards


@dataclass(frozen=True)
class Rules:
    protocol: Protocol  # the keys in force
    model: RewardModel
    policy: Policy
    schedule: Schedule  # of all components
    caps: Sequence[tuple[str, int, Schedule]]  # each key that is set, and the points that it counts
    factors: Mapping[str, Factor]  # what is drawn about a message
    reach: int  # how many points away a decision looks
    needs_state: bool  # alike in all arms, so that no refusal tells them apart
    teaches: bool  # whether the model learns from these decisions

    @property
    def fallback_probability(self) -> float:
        """Where only the message's levels are learned, only they fall back, to their shares."""
        keys = self.protocol
        return keys.fallback_probability if keys.learns_sending else keys.fixed_probability

    def cap_reached(self, history: History, point: Point) -> str | None:
        for name, value, counted in self.caps:
            if CAPS[name].forbids(value, counted, history, point):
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
    reaches = [
        own.span(max(DOSAGE_POINTS, keys.wear.window if keys.wear and is_learned else 0)),
        *(CAPS[name].reach(value, counted) for name, value, counted in caps),
        *(
            schedule.only(getattr(rule, "component", None) or protocol.learning_component).span(
                rule.window
            )
            for rule in protocol.state.values()
            if isinstance(rule, RecentRewards | RecentMessages)
        ),
    ]
    return Rules(
        keys,
        RewardModel(keys, protocol),
        POLICIES[keys.policy if keys.learns_sending else "fixed"],
        schedule,
        caps,
        keys.factors
        | ({KINDS: Factor.model_construct(shares=keys.messages)} if keys.messages else {}),
        max(reaches),
        is_learned,
        protocol.teaches(arm, component),
    )


def all_rules(protocol: Protocol) -> dict[tuple[str | None, str | None], Rules]:
    """By arm and component; None where the study has none."""
    pairs = product(protocol.arms or [None], protocol.schedule.components)
    return {pair: rules_for(protocol, *pair) for pair in pairs}
