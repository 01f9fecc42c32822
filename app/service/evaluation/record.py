"""What an evaluation knows of a trial: one component's decisions, and its model's updates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from app.trial.participants.pacing import Pacing
from app.trial.participants.situations import Situation
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway


class RecordedReward(NamedTuple):
    """A point's reward as it stands, after any correction."""

    value: float
    engineered: float  # less any assumed cost of the message
    sd: float  # of the participant's rewards so far, which is the unit of that cost
    first_version: int | None  # the first policy version to learn from it, if any has


class RecordedPoint(NamedTuple):
    """An available point at which the model decided, or from which it could learn."""

    person: int  # numbered from 0
    step: int  # its number among the person's points in this component, from 1
    day: int
    protocol_version: int
    pathway: Pathway
    policy_version: int
    situation: Situation
    pacing: Pacing | None
    fallback: bool  # the policy failed here
    probability: float
    action: int
    levels: Mapping[str, str]  # of its message, by factor
    reward: RecordedReward | None


class RecordedUpdate(NamedTuple):
    """How one policy version came about."""

    protocol_version: int
    refit: bool  # it fitted the hyperparameters
    restarted: bool  # it began from the protocol's hyperparameters


class Record(NamedTuple):
    """All that is needed to run a component's learner again. It names nobody."""

    component: str | None
    protocols: Mapping[int, Protocol]  # by version, from 1
    points: Sequence[RecordedPoint]  # by person, and then in the order of their decisions
    updates: Mapping[int, RecordedUpdate]  # by policy version, from 1
