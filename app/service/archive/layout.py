"""What an archive holds: its files, and every field that may go into them.

A field that is not declared here is never written. Each description is the dictionary's entry.
"""

from datetime import date, timedelta
from typing import Annotated, Any, ClassVar, Final, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import from_json, to_json

from app.service.audit.export_allocations import ColumnKey
from app.service.audit.export_columns import ExportColumn, export_columns
from app.store.learning.policies import HyperparameterFit
from app.tabular.writer import csv_line
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import A_MONDAY, EVERY_DAY, WEEKDAYS, Weekday
from app.trial.states.state_rules import Weekend

FORMAT: Final = 1
MANIFEST = "archive.json"
CHECKSUMS = "SHA256SUMS"
README = "README.md"
DICTIONARY = "dictionary.csv"
DECISIONS = "decisions.csv"
PEOPLE = "people.csv"
POLICIES = "policies.jsonl"

# The export's columns that an archive keeps, by the name or the kind in their key.
_KEPT_COLUMNS = frozenset({
    "participant_id", "participant_number", "index", "day", "time_of_day", "status", "available",
    "probability", "action", "reward", "engineered_reward", "dosage", "policy", "policy_version",
    "advantage_mean", "advantage_variance", "fallback", "delivery", "state", "protocol_version",
    "unavailable_reason", "excluded", "warm_up", "message", "message_probability", "reward_sent",
    "reward_revision", "sent", "slow_dosage", "delayed_effect", "wear_effect", "closing",
    "outcome", "arm", "stratum", "component", "step", "decided_ahead", "budget_spent",
    "points_left", "factor", "factor_probability", "factor_position", "cancelled_by", "withheld",
    "to_come", "arm_drawn", "allocation_period", "stage", "stage_applies", "stage_drawn",
    "stage_period", "stage_arms", "shares_group", "text_id", "question",
})  # fmt: skip

_AS_JSON = BeforeValidator(lambda cell: from_json(cell) if isinstance(cell, str) else cell)
_Count = Annotated[int, Field(ge=0, le=2**31)]
_Ordinal = Annotated[int, Field(ge=1, le=2**31)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
# A number that was stored as a whole one stays so, as in the export.
_State = dict[str, int | float | str]


def protocol_file(version: int) -> str:
    """Return the name of the file that has this version of the protocol."""
    return f"protocol-{version}.json"


def decision_columns(protocols: list[Protocol]) -> dict[ColumnKey, ExportColumn]:
    """Return the columns of decisions.csv, for a study with these versions of its protocol."""
    return {
        key: column
        for key, column in all_export_columns(protocols).items()
        if kind_of(key) in _KEPT_COLUMNS
    }


def all_export_columns(protocols: list[Protocol]) -> dict[ColumnKey, ExportColumn]:
    """Return the columns of the export, for a study with these versions of its protocol."""
    decides_ahead = any(protocol.ahead_days for protocol in protocols)
    return export_columns(protocols[-1], len(protocols) > 1, decides_ahead)


def depends_on_weekdays(protocol: Protocol) -> bool:
    """Whether a state or the schedule goes by the weekday. No amendment changes that."""
    has_weekend = any(isinstance(rule, Weekend) for rule in protocol.state.values())
    return has_weekend or any(slot.weekdays != EVERY_DAY for slot in protocol.schedule.slots)


def kind_of(key: ColumnKey) -> str:
    """Return what kind of column a key stands for, without any name that the study gave it."""
    return key if isinstance(key, str) else key[0]


class Fields(BaseModel):
    """Some of an archive's values, among which no other may stand."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Row(Fields):
    """A row of one of the tables that are in the order of the participants' ids."""

    file: ClassVar[str]
    participant_id: str = Field(description="Drawn at random for this archive.")

    def as_line(self) -> str:
        """Return the row as a line of CSV, in which a list or a table is JSON."""
        return csv_line(map(_cell, vars(self).values()))


def _cell(value: object) -> object:
    """Return a field as the CSV has it. An empty list or table gives an empty cell."""
    if isinstance(value, dict | list):
        return to_json(value).decode() if value else None
    return value


class ParticipantRow(Row):
    """Someone who took part, and has not been erased. A test phone has no row."""

    file = "participants.csv"
    arm: str | None = Field(default=None, description="Their arm, if the study has arms.")
    stages: Annotated[dict[str, str | None], _AS_JSON] = Field(
        default={}, description="JSON: their arm in each stage, or null if they were not drawn."
    )
    withdrawn: bool = Field(description="1 if they withdrew.")
    excluded: bool = Field(
        description="1 if they are excluded. They then have no rows in decisions.csv, and have "
        "other records only if a policy learned from them."
    )
    start_weekday: Weekday | None = Field(
        default=None, description="The weekday of their day 1, only if the protocol depends on it."
    )
    attributes: Annotated[_State, _AS_JSON] = Field(
        default={}, description="JSON: their attributes, as given at enrolment."
    )
    attributes_changed: bool = Field(description="1 if their attributes were amended later.")
    points: _Count = Field(description="How many rows they have in decisions.csv.")
    records: _Count = Field(description="How many they have in draws, rewards and plans together.")

    @property
    def stand_in_start(self) -> date:
        """A date that gives the same schedule and states as their real start date."""
        return A_MONDAY + timedelta(days=WEEKDAYS.index(self.start_weekday or "monday"))


class Record(Row):
    """Something that was added to a participant's history."""

    order: _Ordinal = Field(
        description="Counts the participant's draws, rewards and plans together, as they came."
    )
    index: _Ordinal = Field(description="The decision point, as in decisions.csv.")


class LevelDraw(Fields):
    """The level of one factor of a message, and the random number that picked it."""

    level: str
    draw: _Fraction


class DrawRow(Record):
    """A decision as it was made, whatever became of it afterwards."""

    file = "draws.csv"
    protocol_version: _Ordinal = Field(description="The version under which it was decided.")
    policy_version: _Count | None = Field(
        default=None, description="The version that it read. Empty if none could be read."
    )
    stages: Annotated[dict[str, str], _AS_JSON] = Field(
        default={}, description="JSON: the arm in each stage under whose rules it was decided."
    )
    state: Annotated[_State, _AS_JSON] = Field(default={}, description="JSON: the state it saw.")
    still_to_come: Annotated[list[int], _AS_JSON] = Field(
        default=[],
        description="JSON: the points up to its day's end that were decided ahead and lay in the "
        "future, so that their messages did not count yet.",
    )
    points_left: Annotated[float, Field(ge=0)] | None = Field(
        default=None, description="Under a budget, how many more points it counted on that day."
    )
    block_spent: Annotated[float, Field(ge=0)] | None = Field(
        default=None,
        description="Where a budget splits the day, the sum of the block's earlier probabilities.",
    )
    available: bool = Field(description="1 if the point was available when it was decided.")
    fallback: bool = Field(description="1 if the policy failed, and the fallback was used.")
    probability: _Fraction = Field(description="Of action 1.")
    draw: _Fraction = Field(description="A uniform random number.")
    action: bool = Field(description="1, a message, if the draw is below the probability.")
    levels: Annotated[dict[str, LevelDraw], _AS_JSON] = Field(
        default={},
        description="JSON: by factor, the message's level and the uniform number that picked it. "
        "The kind of message is under `:message`.",
    )


class RewardRow(Record):
    """One revision of a reward: the first value, a correction or a retraction."""

    file = "rewards.csv"
    revision: _Count = Field(description="0 for the first value. decisions.csv has the last.")
    protocol_version: _Ordinal = Field(description="The version in force when it arrived.")
    reward_sent: float | None = Field(default=None, description="Empty for a retraction.")
    reward: float | None = Field(default=None, description="That, clipped to the reward's range.")
    engineered_reward: float | None = Field(
        default=None, description="The reward less the action's assumed cost, as it is learned."
    )
    first_policy_version: _Ordinal | None = Field(
        default=None,
        description="The first version that learned from it. So did all later ones, until one "
        "used a later revision, but for those in exclusions.csv. Empty if none did.",
    )


class PlanRow(Record):
    """Whether the draw of a point that was decided ahead counts, from here on."""

    file = "plans.csv"
    unavailable_reason: str | None = Field(
        default=None, description="Empty if it stands; otherwise cancelled, requested or a limit."
    )


class ExclusionRow(Row):
    """A policy version that was learned while a participant was excluded."""

    file = "exclusions.csv"
    component: str | None = Field(default=None, description="The model's, if there are components.")
    policy_version: _Count = Field(description="It used none of this participant's rewards.")


ROW_KINDS: tuple[type[Row], ...] = (ParticipantRow, DrawRow, RewardRow, PlanRow, ExclusionRow)


class PolicyLine(Fields):
    """One version of one model's policy."""

    component: str | None = Field(description="The model's, if the study has components.")
    version: _Count = Field(description="0 is the prior. Each model counts its own.")
    protocol_version: _Ordinal = Field(description="The version under which it was learned.")
    software_version: str = Field(description="The release of reBandit that learned it.")
    rewards_used: _Count = Field(description="How many rewards it learned from.")
    participants_used: _Count = Field(description="How many people those came from.")
    used_erased: bool = Field(description="True if some of them have been erased since.")
    restarted: bool = Field(description="True if it began from the protocol's hyperparameters.")
    hyperparameter_fit: HyperparameterFit | None = Field(
        description="How their fit went. Null if they were carried over from the version before."
    )
    terms: list[str] = Field(description="The weights' names, in the order of all its arrays.")
    noise_variance: float = Field(gt=0, description="σ², the variance of a reward's noise.")
    random_effects_covariance: list[list[float]] = Field(
        description="Σu, the covariance of the weights between people."
    )
    population_mean: list[float] = Field(description="Of the population's weights' posterior.")
    population_covariance: list[list[float]] = Field(description="Of that posterior.")
    carryover: dict[str, Any] | None = Field(
        description="Under the key `wear`, the posterior of what messages do to later points."
    )


class ProtocolEntry(Fields):
    """How one version of the protocol is read, and the SHA-256 of its file."""

    format: int
    sha256: str


class Manifest(Fields):
    """What an archive says of itself."""

    format: Literal[1] = Field(description="Of the archive.")
    software_version: str = Field(description="The release of reBandit that wrote it.")
    study_closed: bool = Field(description="False if the trial was still going on.")
    erased: _Count = Field(description="How many participants were erased. No file has them.")
    always_excluded: _Count = Field(
        description="How many more were excluded from the start, as test phones. No file has them."
    )
    primary_analysis: list[str] = Field(
        description="The primary outcome's column in people.csv, if any, and then its controls'."
    )
    protocols: list[ProtocolEntry] = Field(
        min_length=1, description="Each version's stored format, and the SHA-256 of its file."
    )
    rows: dict[str, _Count] = Field(description="By file, how many rows it has below its heading.")
