"""The answers' shapes. A field that is not named here never leaves the service."""

from datetime import date, datetime
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel, Field

from app.service.access.keys import Role
from app.service.studies.creation import Clock
from app.store.decisions.records import DeliveryStatus
from app.store.learning.jobs import JobStatus
from app.trial.changes import Status, StudyStatus, UnavailableReason
from app.trial.incident_kinds import Severity
from app.trial.nights import UpdateKind

IncidentStatus = Literal["open", "acknowledged", "resolved"]

_Item = TypeVar("_Item")


class Listing(BaseModel, Generic[_Item]):
    items: list[_Item]
    next: str | None = Field(description="The `cursor` of the next page; null on the last.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    version: str


class Key(BaseModel):
    id: int
    name: str
    role: Role
    study: str | None = Field(validation_alias="study_id")
    created_at: datetime
    revoked_at: datetime | None


class IssuedKey(Key):
    key: str = Field(description="Shown only this once.")


class Study(BaseModel):
    id: str
    clock: Clock
    starts_at: datetime
    now: datetime = Field(description="On the study's clock.")
    status: StudyStatus
    status_since: datetime | None
    protocol: dict[str, Any] = Field(description="The version in force, with defaults filled in.")
    protocol_hash: str = Field(description="For a coordinator, of the part that they see.")
    protocol_version: int
    sealed_since: datetime = Field(description="Its creation, or its upgrade from release 0.1.0.")
    seed: str | None = Field(default=None, description="For an admin only.")


class CreatedStudy(Study):
    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ClosedStudy(Study):
    fingerprint: str = Field(description="Keep it elsewhere, for `rebandit verify --fingerprint`.")


class ProtocolVersion(BaseModel):
    """The last four fields describe the amendment that made it, and are null for version 1."""

    protocol_version: int
    protocol: dict[str, Any]
    protocol_hash: str
    changes: dict[str, dict[str, Any]] | None = Field(description="By key: `before` and `after`.")
    changed_at: datetime | None
    actor: str | None
    reason: str | None


class ClockReading(BaseModel):
    now: datetime
    policy_version: int


class Participant(BaseModel):
    id: str
    start_date: date
    timezone: str
    status: Status
    consent_start_date: date | None
    consent_end_date: date | None
    notification_times: dict[str, str] | None
    enrolled_at: datetime
    paused_until: date | None
    excluded: bool
    erased: bool


class DescribedParticipant(Participant):
    attributes: dict[str, float]


class ChangedParticipant(Participant):
    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


class ErasedParticipant(Participant):
    deleted: dict[str, int] = Field(description="How many records of each kind.")


class ParticipantStatus(BaseModel):
    status: Status
    paused_until: date | None
    start_date: date
    timezone: str
    notification_times: dict[str, str] | None
    day: int = Field(description="Today's number: below 1 before the start, above `days` after.")
    days: int = Field(description="The last day's number.")
    last_recorded_index: int | None = Field(description="The latest point that has a report.")
    study_status: StudyStatus


class Token(BaseModel):
    token: str = Field(description="Shown only this once.")


class EnrolledParticipant(Token, ChangedParticipant, DescribedParticipant):
    pass


class Point(BaseModel):
    index: int = Field(description="The decision point t, from 1.")
    day: int
    time_of_day: str
    notes: list[str] = Field(description="What was clipped in the report, or could not be used.")


class Report(Point):
    received_at: datetime


class Decision(Point):
    action: int = Field(description="1: send a message. 0: do not.")
    probability: float
    message: str | None = Field(description="The kind to send, where the protocol has kinds.")
    message_probability: float | None = Field(description="Of that kind, given a message.")
    seed: int
    policy_version: int | None = Field(description="Null if the policy could not be read.")
    state: dict[str, int | float] = Field(description="As used. Unavailable, it may lack values.")
    protocol_version: int
    available: bool = Field(description="If false, nothing was randomised.")
    unavailable_reason: UnavailableReason | None = Field(
        description="`requested` if the request said so; a pause; a limit's key; or `lost`."
    )
    fallback: bool
    warm_up: bool
    decided_at: datetime = Field(description="On the study's clock.")


class _RewardValue(BaseModel):
    index: int
    reward: float = Field(description="As it is learned from.")
    reward_sent: float = Field(description="Before any clipping.")
    revision: int = Field(description="0 for the first value; then its corrections.")


class Reward(_RewardValue):
    notes: list[str]


class RewardRevision(_RewardValue):
    received_at: datetime | None = Field(description="Null if the next report brought it.")
    corrected_by: str | None
    reason: str | None


class Delivery(BaseModel):
    index: int
    status: DeliveryStatus
    occurred_at: datetime | None
    detail: str | None
    received_at: datetime


class DecisionRecord(Decision):
    report: dict[str, Any] = Field(description="As received.")
    requested_available: bool
    sequence: int = Field(description="Counts the participant's records together.")
    dosage: float = Field(description="A weighted average of the last six actions.")
    advantage_mean: float | None = Field(description="Net of `delayed_effect`, if there is one.")
    advantage_variance: float | None
    delayed_effect: float | None = Field(description="Null unless the delayed cost is learned.")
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


class DecisionTrace(DecisionRecord):
    deliveries: list[Delivery]
    rewards: list[RewardRevision] = Field(description="The first reward, and each correction.")


class HyperparameterFit(BaseModel):
    accepted: bool
    converged: bool
    evaluations: int
    objective_before: float | None
    objective_after: float | None


class Estimate(BaseModel):
    """A posterior mean with its 95% credible interval."""

    estimate: float
    ci_low: float
    ci_high: float


class Policy(BaseModel):
    version: int
    terms: list[str] = Field(description="The weights' names, in the order of the arrays.")
    rewards_used: int
    participants_used: int
    noise_variance: float
    random_effects_covariance: list[list[float]]
    population_mean: list[float]
    population_covariance: list[list[float]]
    message_cost: Estimate | None = Field(
        description="The reward that one message takes from the six points after it, for the "
        "average participant. Null unless the delayed cost is learned."
    )
    hyperparameter_fit: HyperparameterFit | None
    restarted: bool = Field(description="It began from the protocol's hyperparameters.")
    job_id: int | None
    software_version: str
    published_at: datetime


class Job(BaseModel):
    id: int
    kind: UpdateKind
    status: JobStatus
    night: date | None = Field(description="Null where staff asked for the update.")
    reason: str | None
    attempts: int
    policy_version: int | None = Field(description="The version that it published, if any.")
    detail: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    retry_at: datetime | None


class Incident(BaseModel):
    id: int
    kind: str
    severity: Severity
    status: IncidentStatus
    participant_id: str | None
    detail: str
    evidence: list[dict[str, Any]] = Field(description="The refused reports, for example.")
    occurrences: int
    first_seen_at: datetime
    last_seen_at: datetime
    ended_at: datetime | None = Field(description="Null while the problem goes on.")
    handled_by: str | None
    handled_at: datetime | None
    note: str | None


class StaffAction(BaseModel):
    id: int
    actor: str
    key_id: int | None = Field(description="Null on the command line.")
    action: str
    subject: str | None
    reason: str | None
    recorded_at: datetime


class Change(BaseModel):
    number: int = Field(description="Its place in the study's staff log.")
    participant_id: str | None = Field(validation_alias="subject", description="Null: the study.")
    action: str
    actor: str
    key_id: int | None
    reason: str | None
    before: dict[str, Any]
    after: dict[str, Any]
    details: dict[str, Any] | None = Field(
        description="An amendment's keys; an erasure's counts; a restore's times."
    )
    changed_at: datetime = Field(description="On the study's clock.")
    recorded_at: datetime
