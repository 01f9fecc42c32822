"""The response bodies for phones, and the fuller records of a decision that auditors see."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from app.service.answers import Answer
from app.store.decisions.records import DeliveryStatus
from app.store.dispatch.outbox import SendingStatus, TextType
from app.trial.assignment.availability import REASONS, Origin
from app.trial.dispatch.meanings import Meaning
from app.trial.participants.pacing import Pacing

_Reason = Annotated[str, WithJsonSchema({"type": "string", "enum": list(REASONS)})]


class _ForParticipant(Answer):
    """An answer that names the participant whom it is for."""

    participant_id: str = Field(description="Whom this answer is for. A client should check it.")


class Point(_ForParticipant):
    """One of a participant's decision points."""

    index: int = Field(description="The decision point t, from 1.")
    day: int
    time_of_day: str
    component: str | None = Field(description="Null in a study without components.")
    at: datetime | None = Field(description="As sent; or, decided ahead, the notification time.")
    notes: list[str] = Field(description="What was clipped in the report, or could not be used.")


class Report(Point):
    """The receipt for a report that was stored without a decision."""

    received_at: datetime


class Level(Answer):
    """The level that was drawn for one factor of a message."""

    level: str
    probability: float = Field(description="Given that a message is sent.")


class LevelRecord(Level):
    """A factor's level, with the draw and the probabilities that gave it."""

    draw: float = Field(description="It picks among the probabilities, in the protocol's order.")
    probabilities: dict[str, float] = Field(description="Of each level that could be drawn.")
    deviations: dict[str, float] | None = Field(description="The posterior means that gave them.")


_OR_EMPTY = BeforeValidator(lambda stored: stored or {})


class Decision(Point):
    """Whether to send a message at a decision point, and with what probability that was drawn."""

    action: int = Field(description="1: send a message. 0: do not.")
    probability: float
    message: str | None = Field(description="The kind to send, where the protocol has kinds.")
    message_probability: float | None = Field(description="Of that kind, given a message.")
    factors: Annotated[Mapping[str, Level], _OR_EMPTY] = Field(
        description="What the message is to be like. Empty without a message."
    )
    seed: int
    policy_version: int | None = Field(description="Null if the policy could not be read.")
    state: dict[str, int | float | str] = Field(
        description="As used. Unavailable, it may lack values."
    )
    protocol_version: int
    available: bool = Field(description="If false, nothing was randomised.")
    unavailable_reason: _Reason | None = Field(
        description="Such as `requested`, `paused`, `stale` or a limit's key."
    )
    fallback: bool
    warm_up: bool
    decided_at: datetime = Field(description="On the study's clock.")
    decided_ahead: bool = False
    cancelled: bool = Field(default=False, description="It was decided ahead: do not show it.")
    cancelled_by: str | None = Field(
        default=None, description="A stop such as `paused`, a limit's key, or `moved`."
    )
    withheld: bool = Field(
        default=False,
        description="It counts as it was drawn, but a stop, a limit, a new stage or `only_after` "
        "forbids showing it now.",
    )
    cancels: list[int] = Field(
        default_factory=list, description="Later points, decided ahead, that this one cancelled."
    )


def unavailable(reason: str) -> dict[str, object]:
    """Return the fields that hide a draw made ahead, so that no app can show it by mistake."""
    return {
        "available": False,
        "unavailable_reason": reason,
        "action": 0,
        "probability": 0.0,
        "fallback": False,
        "warm_up": False,
        **dict.fromkeys(("message", "message_probability", "factors")),
    }


class DecisionsAhead(_ForParticipant):
    """The decisions for a participant's coming points."""

    decisions: list[Decision] = Field(description="In their order.")
    notes: list[str]


class _RewardValue(Answer):
    """One value of a decision's reward."""

    index: int
    reward: float | None = Field(description="As it is learned from. Null if it is retracted.")
    reward_sent: float | None = Field(description="Before any clipping.")
    revision: int = Field(description="0 for the first value; then its corrections.")


class Reward(_RewardValue, _ForParticipant):
    """A decision's reward and further outcomes, as they are stored."""

    outcomes: dict[str, float] = Field(description="Those that were sent, as they now stand.")
    notes: list[str]


class RewardRevision(_RewardValue):
    """A decision's first reward, or a correction of it."""

    received_at: datetime | None = Field(description="Null if the next report brought it.")
    corrected_by: str | None
    reason: str | None


class OutcomeRevision(Answer):
    """The first value of a further outcome, or a correction of it."""

    name: str
    value: float | None = Field(description="Null for a retraction.")
    value_sent: float | None = Field(description="Before any clipping.")
    revision: int
    received_at: datetime
    corrected_by: str | None
    reason: str | None


class Delivery(_ForParticipant):
    """What became of a message, on the phone or in the study's channel."""

    index: int
    status: DeliveryStatus
    occurred_at: datetime | None
    detail: str | None
    received_at: datetime


class DecisionRecord(Decision):
    """A decision with all that went into it, for an auditor."""

    report: Annotated[dict[str, Any], _OR_EMPTY] = Field(description="As received.")
    origin: Origin
    text_id: str | None = Field(description="Of a message that the service sends itself.")
    confirmed: bool = Field(description="False while a point that was decided ahead has no report.")
    assumed_report: dict[str, Any] | None = Field(description="What stood in for it, if ahead.")
    budget: Pacing | None = Field(description="Under that policy, the inputs of the probability.")
    factors: Annotated[Mapping[str, LevelRecord], _OR_EMPTY]
    arm: str | None
    stages: Annotated[dict[str, str], _OR_EMPTY] = Field(description="Their arms, by then.")
    requested_available: bool
    sequence: int = Field(description="Counts the participant's records together.")
    dosage: float = Field(description="A weighted average of the last six actions.")
    advantage_mean: float | None = Field(description="Net of `delayed_effect`, if there is one.")
    advantage_variance: float | None
    delayed_effect: float | None = Field(description="Null unless the delayed cost is learned.")
    slow_dosage: float | None = Field(description="It and the next three are null without `wear`.")
    send_rate: float | None = Field(description="Of messages, as expected at later points.")
    wear_effect: float | None = Field(description="In `delayed_effect`: of weaker later messages.")
    carryover_features: list[float] | None = Field(description="For the policy's `carryover`.")
    draw: float = Field(description="seed / 2**53. The action is 1 if it is below the probability.")
    features: list[float] = Field(description="In the order of the policy's `terms`.")
    reward: float | None = Field(description="Of this decision, as last corrected.")
    reward_sent: float | None = Field(description="Before any clipping.")
    reward_revision: int | None = Field(description="How many times it has been corrected.")
    message_draw: float | None
    reward_sd: float | None
    engineered_reward: float | None
    reward_first_used_by: int | None = Field(description="A policy version.")
    software_version: str
    recorded_at: datetime = Field(description="Real time, also in a simulated study.")


class SentText(Answer):
    """How far a point's message or question has got, where the service sends it."""

    type: TextType
    status: SendingStatus
    send_at: datetime
    expires_at: datetime
    attempts: int
    detail: str | None = Field(description="What the channel last said, or why nothing was sent.")


class Reading(Answer):
    """What was read from a reply to a point's question, or from its silence."""

    meaning: Meaning
    reward: float | None
    received_at: datetime


class DecisionTrace(DecisionRecord):
    """A decision's full record, with its deliveries and every revision of its outcomes."""

    deliveries: list[Delivery]
    rewards: list[RewardRevision] = Field(description="The first reward, and each correction.")
    outcomes: dict[str, float] = Field(description="The further outcomes, as last corrected.")
    outcome_revisions: list[OutcomeRevision]
    texts: list[SentText] = Field(description="Those that the service sends itself.")
    readings: list[Reading]
