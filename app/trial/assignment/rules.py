"""The one record of the rules of a decision, for the service, `verify` and the simulator."""

from collections.abc import Mapping
from dataclasses import dataclass

from app.trial.assignment.caps import CAPS
from app.trial.assignment.policies import POLICIES, Policy
from app.trial.learning.reward_model import RewardModel
from app.trial.participants.history import History
from app.trial.protocol.keys import Protocol
from app.trial.schedule.calendar import Point, Schedule
from app.trial.states.dosage import DOSAGE_POINTS
from app.trial.states.state_rules import RecentMessages, RecentRewards


@dataclass(frozen=True)
class Rules:
    protocol: Protocol  # the keys in force
    model: RewardModel
    policy: Policy
    schedule: Schedule
    caps: Mapping[str, int]  # the values of those that are set, by key
    factors: Mapping[str, Mapping[str, float]]  # what is drawn about a message, with its shares
    reach: int  # how many points back a decision looks

    def cap_reached(self, history: History, point: Point) -> str | None:
        for name, value in self.caps.items():
            if CAPS[name].forbids(value, self.schedule, history, point):
                return name
        return None


def rules_for(protocol: Protocol) -> Rules:
    schedule = protocol.schedule
    caps = {name: value for name in CAPS if (value := getattr(protocol, name)) is not None}
    recent = (r for r in protocol.state.values() if isinstance(r, RecentRewards | RecentMessages))
    reaches = [CAPS[name].reach(value, schedule) for name, value in caps.items()]
    return Rules(
        protocol,
        RewardModel(protocol),
        POLICIES[protocol.policy],
        schedule,
        caps,
        {"message": protocol.messages} if protocol.messages else {},
        max(
            [
                DOSAGE_POINTS,
                protocol.wear.window if protocol.wear else 0,
                *reaches,
                *(rule.window for rule in recent),
            ]
        ),
    )
