"""What is recorded at a decision point. Rows are only ever added."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from pydantic_core import to_json
from sqlalchemy import Connection, insert

from app.postgres.functions import call
from app.store.tables import deliveries
from app.trial.design import State
from app.trial.seals import DECISION_INPUTS, REPORT_INPUTS, seal

DeliveryStatus = Literal["shown", "opened", "failed"]


@dataclass(frozen=True)
class PointRecord:
    study_id: str
    participant_id: str
    index: int


@dataclass(frozen=True)
class StoredReport(PointRecord):
    day: int
    time_of_day: str
    sequence: int
    report: dict[str, Any]  # as received
    received_at: datetime
    seal: bytes | None = None  # `add` makes it, so only a record that was read has one


@dataclass(frozen=True)
class StoredReward(PointRecord):
    reward: float
    reward_sd: float
    engineered_reward: float


@dataclass(frozen=True)
class StoredDecision(PointRecord):
    day: int
    time_of_day: str
    sequence: int
    requested_available: bool
    available: bool
    state: State
    dosage: float
    policy_version: int | None
    advantage_mean: float | None
    advantage_variance: float | None
    delayed_effect: float | None
    probability: float
    fallback: bool
    seed: int
    draw: float
    action: int
    features: list[float]
    software_version: str
    decided_at: datetime
    seal: bytes | None = None  # `add` makes it, so only a record that was read has one


@dataclass(frozen=True)
class StoredDelivery(PointRecord):
    status: DeliveryStatus
    occurred_at: datetime | None
    detail: str | None
    received_at: datetime


def add(
    db: Connection,
    study_seed: str,
    report: StoredReport | None,
    reward: StoredReward | None,
    decision: StoredDecision | None = None,
) -> None:
    """In one round trip, with their seals."""
    rows = (
        report and _sealed(study_seed, report, REPORT_INPUTS),
        reward and vars(reward),
        decision and _sealed(study_seed, decision, DECISION_INPUTS),
    )
    call(db, "record_point", *(row and to_json(row).decode() for row in rows))


def add_delivery(db: Connection, delivery: StoredDelivery) -> None:
    db.execute(insert(deliveries), vars(delivery))


def _sealed(study_seed: str, record: PointRecord, inputs: tuple[str, ...]) -> dict[str, object]:
    return vars(record) | {"seal": f"\\x{seal(study_seed, record, inputs).hex()}"}  # bytea as text
