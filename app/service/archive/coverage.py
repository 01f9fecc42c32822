"""Which of an archive's files and columns the replay cannot vouch for.

Only what is named here counts as checked. So a new file or column is reported as unchecked until
someone adds a check of it, and names it.
"""

from collections.abc import Iterable, Iterator, Mapping

from app.service.archive import layout
from app.service.archive.layout import DrawRow, ExclusionRow, ParticipantRow, PlanRow, RewardRow
from app.service.audit.export_allocations import ColumnKey
from app.trial.protocol.protocol import Protocol

ONLY_THE_DIGEST = "Covered only by the digest"
IN_PART = "Checked only in part"

# By file, the kinds of column in which no cell can change unnoticed.
_WHOLLY = {
    layout.DECISIONS: {
        "participant_id", "participant_number", "index", "day", "time_of_day", "available",
        "probability", "action", "reward", "engineered_reward", "dosage", "policy",
        "policy_version", "advantage_mean", "advantage_variance", "fallback", "state",
        "protocol_version", "excluded", "warm_up", "message", "message_probability", "reward_sent",
        "reward_revision", "slow_dosage", "delayed_effect", "wear_effect", "arm", "stratum",
        "component", "decided_ahead", "budget_spent", "points_left", "factor", "factor_probability",
        "stage", "stage_arms",
    },
    ParticipantRow.file: {"participant_id", "arm", "excluded", "points", "records"},
    DrawRow.file: {"participant_id", "order", "index", "probability", "action"},
    RewardRow.file: {"participant_id", "order", "revision", "reward", "engineered_reward"},
    PlanRow.file: {"participant_id", "order"},
    ExclusionRow.file: {"participant_id"},
    layout.POLICIES: {"component", "version", "terms"},
}  # fmt: skip
# These are checked too, unless some policy learned from people who were erased since.
_POOLED = {"rewards_used", "participants_used", "population_mean", "population_covariance"}
# By file, those that are checked in some rows, within limits, or only against each other.
_PARTLY = {
    layout.DECISIONS: {
        "unavailable_reason", "step", "to_come", "arm_drawn", "allocation_period", "stage_applies",
        "stage_drawn", "stage_period",
    },
    ParticipantRow.file: {"stages", "start_weekday", "attributes"},
    DrawRow.file: {
        "protocol_version", "policy_version", "stages", "state", "still_to_come", "points_left",
        "block_spent", "available", "fallback", "draw", "levels",
    },
    RewardRow.file: {"index", "protocol_version", "reward_sent", "first_policy_version"},
    PlanRow.file: {"index", "unavailable_reason"},
    ExclusionRow.file: {"component", "policy_version"},
    layout.POLICIES: {
        *_POOLED, "protocol_version", "restarted", "hyperparameter_fit", "noise_variance",
        "random_effects_covariance", "carryover",
    },
}  # fmt: skip
_PARTLY_CHECKED_FILES = (layout.MANIFEST, "consort.csv", "baseline.csv")


def unchecked(files: Iterable[str], protocols: list[Protocol], used_erased: bool) -> Iterator[str]:
    """Yield lines that name those of these files, and of their columns, that are not checked.

    `used_erased` says whether any policy learned from someone who was erased afterwards.
    """
    tables = _tables(protocols)
    others = sorted(set(files) - tables.keys())
    in_part = {*_PARTLY_CHECKED_FILES, *map(layout.protocol_file, range(1, len(protocols) + 1))}
    yield f"{ONLY_THE_DIGEST}: {', '.join(name for name in others if name not in in_part)}."
    if layout.PEOPLE in others:
        yield f"So only the digest vouches for a primary outcome, which is in {layout.PEOPLE}."
    yield f"{IN_PART}: {', '.join(name for name in others if name in in_part)}."
    for file, columns in tables.items():
        by_label: dict[str, list[str]] = {}
        for key, heading in columns.items():
            if not _is_wholly_checked(file, key, protocols, used_erased):
                label = IN_PART if layout.kind_of(key) in _PARTLY[file] else ONLY_THE_DIGEST
                by_label.setdefault(label, []).append(heading)
        for label, headings in sorted(by_label.items(), reverse=True):
            yield f"{label}, in {file}: {', '.join(headings)}."


def fixed_day(protocols: list[Protocol], stage: str) -> int | None:
    """Return the day from which a stage's arm holds, if that is the same for everyone."""
    days = {protocol.stages[stage].day for protocol in protocols if stage in protocol.stages}
    return days.pop() if len(days) == 1 else None


def _tables(protocols: list[Protocol]) -> Mapping[str, Mapping[ColumnKey, str]]:
    """Return the headings of each file that the replay reads by column, under their keys."""
    columns = layout.decision_columns(protocols)
    tables = {layout.DECISIONS: {key: column.heading for key, column in columns.items()}}
    for kind in layout.ROW_KINDS:
        tables[kind.file] = {name: name for name in kind.model_fields}
    tables[layout.POLICIES] = {name: name for name in layout.PolicyLine.model_fields}
    return tables


def _is_wholly_checked(
    file: str, key: ColumnKey, protocols: list[Protocol], used_erased: bool
) -> bool:
    """Whether no cell of a column can change unnoticed, in a study with these protocols."""
    match key:
        case ("stage_applies", stage):
            return fixed_day(protocols, stage) is not None
        case "step":  # events are counted by their times
            return not protocols[-1].schedule.triggered
    return layout.kind_of(key) in _WHOLLY[file] or (key in _POOLED and not used_erased)
