"""What is recorded at a decision point. Rows are only ever added."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

from pydantic_core import to_json
from sqlalchemy import Connection, insert, select, text, update

from app.postgres.binary import as_text
from app.postgres.functions import call
from app.store.participants import ParticipantKey
from app.store.tables import deliveries, outcomes, participants
from app.trial.assignment.availability import Origin
from app.trial.assignment.levels import Drawn
from app.trial.participants.history import History, RunningVariance
from app.trial.participants.pacing import Pacing
from app.trial.records import seals
from app.trial.schedule.calendar import with_offset
from app.trial.states.design import State

ReportedStatus = Literal["shown", "opened", "failed"]  # as a phone or a backend can say
DeliveryStatus = Literal[ReportedStatus, "sent", "delivered", "unknown", "stopped"]

_ADD_DECISIONS = text("""
INSERT INTO decisions SELECT * FROM json_populate_recordset(NULL::decisions, :rows);
UPDATE participants SET last_sequence = :sequence WHERE (study_id, id) = (:study, :participant)
""")


@dataclass(frozen=True)
class PointRecord:
    """A record that belongs to one decision point of one participant."""

    study_id: str
    participant_id: str
    index: int


@dataclass(frozen=True, kw_only=True)
class TimedRecord(PointRecord):
    """A point's record that may carry a time on the phone's clock."""

    at: datetime | None = None
    utc_offset: int | None = None

    @property
    def local_at(self) -> datetime | None:
        """The time `at` with the phone's own UTC offset, or None if there is no time."""
        return with_offset(self.at, self.utc_offset)


@dataclass(frozen=True)
class StoredReport(TimedRecord):
    """What a phone reported at a decision point."""

    day: int
    time_of_day: str
    sequence: int
    report: dict[str, Any]  # as received
    notes: list[str]
    received_at: datetime
    log_position: int
    component: str | None = None
    seal: bytes | None = None  # set only on a record that was read from the database


@dataclass(frozen=True)
class StoredReward(PointRecord):
    """One revision of a decision's reward: the first value, a correction or a retraction."""

    reward: float | None  # None, like the next three, for a retraction
    reward_sent: float | None  # the value that was sent; None unless it was clipped
    reward_sd: float | None
    engineered_reward: float | None
    log_position: int
    revision: int = 0
    # The rest is None where the next report brought the reward: that report's seal covers it.
    sequence: int | None = None
    received_at: datetime | None = None
    corrected_by: str | None = None
    reason: str | None = None
    seal: bytes | None = None

    @property
    def as_sent(self) -> float | None:
        """The reward as it was sent, before any clipping."""
        return self.reward if self.reward_sent is None else self.reward_sent


@dataclass(frozen=True)
class StoredOutcome(PointRecord):
    """One revision of a decision's further outcome, which is recorded beside its reward."""

    name: str
    revision: int
    value: float | None  # None for a retraction
    value_sent: float | None  # the value that was sent; None unless it was clipped
    sequence: int
    received_at: datetime
    log_position: int
    corrected_by: str | None = None
    reason: str | None = None
    seal: bytes | None = None  # set by `add`

    @property
    def as_sent(self) -> float | None:
        """The value as it was sent, before any clipping."""
        return self.value if self.value_sent is None else self.value_sent


@dataclass(frozen=True)
class StoredDecision(TimedRecord):
    """A decision, with every input and intermediate value that is needed to verify it."""

    day: int
    time_of_day: str
    sequence: int
    requested_available: bool
    available: bool
    unavailable_reason: str | None
    state: State
    dosage: float
    policy_version: int | None
    advantage_mean: float | None
    advantage_variance: float | None
    delayed_effect: float | None
    probability: float
    fallback: bool
    warm_up: bool
    seed: int
    draw: float
    action: int
    message: str | None
    message_probability: float | None
    message_draw: float | None
    factors: dict[str, Drawn] | None
    features: list[float]
    software_version: str
    decided_at: datetime
    recorded_at: datetime
    log_position: int
    protocol_version: int
    slow_dosage: float | None
    send_rate: float | None
    wear_effect: float | None
    carryover_features: list[float] | None
    budget: Pacing | None
    assumed_report: dict[str, Any] | None  # stands in for the report of a point decided ahead
    origin: Origin
    component: str | None = None
    stages: dict[str, str] | None = None  # the arm in each stage that they had been drawn in
    text_id: str | None = None  # of a message that the service sends
    seal: bytes | None = None  # set only on a record that was read from the database


@dataclass(frozen=True)
class StoredDelivery(PointRecord):
    """What became of a message, by the word of a phone or of the service's own channel."""

    status: DeliveryStatus
    occurred_at: datetime | None
    detail: str | None
    received_at: datetime
    log_position: int
    number: int = 0  # this and the seal are set by `add_delivery`
    seal: bytes | None = None


def add(
    db: Connection,
    study_seed: str,
    key: ParticipantKey,
    history: History,
    report: StoredReport | None = None,
    reward: StoredReward | None = None,
    decision: StoredDecision | None = None,
    further: Sequence[StoredOutcome] = (),
) -> None:
    """Seal and store a participant's report, reward, decision and further outcomes, as given.

    `history` has the participant's running sums with this reward included, which are stored too. It
    takes one round trip, unless there are `further` outcomes.
    """
    study_id, participant_id = key
    report_row, reward_row, decision_row = sealed_rows(study_seed, report, reward, decision)
    added = {
        "study": study_id,
        "participant": participant_id,
        "report": report_row,
        "reward": reward_row,
        "decision": decision_row,
        "other_sums": other_spreads(history),
    }
    records = (report, reward, decision, *further)
    last_sequence = max(record.sequence or 0 for record in records if record)
    spread = history.spread_in(history.protocol.learning_component)
    call(db, "record_point", to_json(added).decode(), last_sequence, *spread)
    if further:
        rows = [
            vars(outcome) | {"seal": seals.seal(study_seed, outcome, seals.OUTCOME)}
            for outcome in further
        ]
        db.execute(insert(outcomes), rows)


def other_spreads(history: History) -> dict[str | None, RunningVariance] | None:
    """Return the running sums of the models after the first, or None if none has had a reward."""
    further = history.protocol.learning_components[1:]
    return {name: history.spreads[name] for name in further if name in history.spreads} or None


def add_decisions(db: Connection, study_seed: str, decisions: Sequence[StoredDecision]) -> None:
    """Seal and store several decisions of one participant, given in order and without reports."""
    rows = [_sealed_row(study_seed, decision, seals.DECISION) for decision in decisions]
    last = decisions[-1]
    parameters = {
        "study": last.study_id,
        "participant": last.participant_id,
        "sequence": last.sequence,
    }
    db.execute(_ADD_DECISIONS, parameters | {"rows": to_json(rows).decode()})


def sealed_rows(
    study_seed: str,
    report: StoredReport | None,
    reward: StoredReward | None,
    decision: StoredDecision | None,
) -> tuple[dict[str, object] | None, ...]:
    """Return the rows that store the report, the reward and the decision, or None for each absent.

    A reward that came with a report gets no seal of its own, since the report's seal covers it.
    """
    report_row = _sealed_row(study_seed, report, seals.REPORT) if report else None
    decision_row = _sealed_row(study_seed, decision, seals.DECISION) if decision else None
    if reward and reward.sequence:
        return report_row, _sealed_row(study_seed, reward, seals.REWARD), decision_row
    return report_row, vars(reward) if reward else None, decision_row


def add_delivery(db: Connection, study_seed: str, delivery: StoredDelivery) -> None:
    """Number, seal and store a delivery, and update the participant's sealed count of them."""
    study_id = delivery.study_id
    participant_id = delivery.participant_id
    is_participant = (participants.c.study_id == study_id) & (participants.c.id == participant_id)
    counters = select(participants.c.deliveries, participants.c.deliveries_seal).where(
        is_participant
    )
    count, tally = db.execute(counters.with_for_update(key_share=True)).one()
    delivery = replace(delivery, number=count + 1)
    seal = seals.seal(study_seed, delivery, seals.DELIVERY, tally)
    db.execute(insert(deliveries), vars(delivery) | {"seal": seal})
    tally = seals.tally(study_seed, study_id, participant_id, count + 1)
    db.execute(
        update(participants)
        .where(is_participant)
        .values(deliveries=count + 1, deliveries_seal=tally)
    )


def _sealed_row(
    study_seed: str, record: PointRecord, inputs: seals.SealedFields
) -> dict[str, object]:
    """Return the record as a row for JSON, with a seal over `inputs` and any timing fields."""
    return vars(record) | {
        "seal": as_text(seals.seal(study_seed, record, seals.with_timing(record, inputs)))
    }
