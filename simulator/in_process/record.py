"""What is recorded of a trial in memory."""

from typing import NamedTuple

import numpy as np

from app.trial.assignment.levels import MESSAGE_KIND_FACTOR, Drawn
from app.trial.participants.history import Reward
from app.trial.protocol.stages import Pathway


class ComponentRecord:
    """One component's decisions. The arrays are by participant and step.

    A participant's steps number their own points in this component from 0, as do the lists of
    their `actions` and `rewards`.
    """

    def __init__(self, participants: int, steps: int, feature_count: int, days: int) -> None:
        """Make room for so many steps of each participant. Only a learner has features."""
        shape = (participants, steps)
        self.days = np.zeros(shape, np.intp)  # the study day; 0 beyond a participant's last step
        self.indices = np.zeros(shape, np.intp)  # the point's index; 0 if it has no decision
        self.available = np.zeros(shape, np.bool_)
        self.capped = np.zeros(shape, np.bool_)  # whether a limit on messages made it unavailable
        self.probabilities = np.zeros(shape)  # 0 at an unavailable point
        self.actions = np.zeros(shape, np.intp)  # only the messages that stand
        self.rewarded = np.zeros(shape, np.bool_)  # whether the reward was reported
        self.teaches = np.zeros(shape, np.bool_)  # whether the model learns from the point
        self.features = np.zeros((*shape, feature_count))
        self.engineered_rewards = np.zeros(shape)  # what the model learns from
        self.factors: dict[tuple[int, int], dict[str, Drawn]] = {}  # for messages that have any
        # By day of the trial: the posterior mean and variance of the advantage's first term.
        self.action_intercept = np.zeros((days, 2))

    def add_reward(self, participant: int, step: int, reward: Reward) -> None:
        """Record that a point's reward was reported, and the value that updates learn from."""
        self.rewarded[participant, step] = True
        self.engineered_rewards[participant, step] = reward.engineered_reward

    def levels(self, participant: int, step: int) -> dict[str, str] | None:
        """Return a message's level of each factor, or None if nothing was drawn about it."""
        if not (self.factors and (drawn := self.factors.get((participant, step)))):
            return None
        return {name: drawn[name]["level"] for name in drawn if name != MESSAGE_KIND_FACTOR}

    def cancel(self, participant: int, step: int) -> None:
        """Record that a point which was decided ahead has turned out to be unavailable."""
        for values in (self.available, self.probabilities, self.actions, self.teaches):
            values[participant, step] = 0
        self.factors.pop((participant, step), None)


class TrialRecord(NamedTuple):
    """All that was decided in a trial. What people earned stays with its participants."""

    components: dict[str | None, ComponentRecord]
    pathways: list[Pathway]  # by participant, at the end
    learning_component: str | None

    def of(self, component: str | None = None) -> ComponentRecord:
        """Return a component's record, by default that of the protocol's `learning_component`."""
        return self.components[component or self.learning_component]
