"""The export's last columns: how each participant came to their arms, and what held at a point."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sqlalchemy import Connection

from app.store.allocations import Allocation
from app.store.attributes import StoredAttributes
from app.store.audit import snapshots
from app.store.id_ranges import IdRange
from app.trial.assignment.arms import stratum_values
from app.trial.protocol.protocol import Protocol

# What a column holds, whatever its heading: such as "arm", or ("state", "mood") for a user's name.
ColumnKey = str | tuple[str, str]

_ARM_COLUMNS = {
    "arm_drawn": "0 if the arm was given, or could be seen before the participant was included.",
    "allocation_period": "Counts the changes of the arms' shares, up to their enrolment. Compare "
    "arms only within a period.",
}
# Each stage has these four columns. The keys are what follows `stage_NAME`.
_STAGE_COLUMNS = {
    "": "The participant's arm in this stage, in all their rows. Empty if they were not drawn.",
    "_applies": "1 from the stage's day on, unless the point was asked for before the draw.",
    "_drawn": "As arm_drawn, for this stage.",
    "_period": "As allocation_period, for this stage.",
}
_STAGE_ARMS = "The stages' arms under whose rules the point was decided."
_SHARES_GROUP = "The attributes that chose the factors' shares at this decision."


def allocation_columns(protocol: Protocol) -> Iterator[tuple[ColumnKey, str, str]]:
    """Yield the key, name and meaning of each of these columns that the protocol needs."""
    if protocol.arms:
        yield from ((name, name, meaning) for name, meaning in _ARM_COLUMNS.items())
    for stage in protocol.stages:
        for ending, meaning in _STAGE_COLUMNS.items():
            yield (f"stage{ending}", stage), f"stage_{stage}{ending}", meaning
    if protocol.stages:
        yield "stage_arms", "stage_arms", _STAGE_ARMS
    if protocol.attributes_with_shares:
        yield "shares_group", "shares_group", _SHARES_GROUP


class Allocations:
    """The allocations of a range of participants, as the export's cells."""

    def __init__(self, db: Connection, protocol: Protocol, ids: IdRange) -> None:
        self._db = db
        self._protocol = protocol
        self._ids = ids
        self._by_participant: dict[str, dict[str | None, Allocation]] = defaultdict(dict)
        if protocol.arms or protocol.stages:
            for row in snapshots.records_in(db, Allocation, ids):
                self._by_participant[row.participant_id][row.stage] = row

    def strata(self, protocol_at: Callable[[int], Protocol]) -> dict[str, str]:
        """Return each participant's stratum as text, by their attributes and protocol at enrolment.

        `protocol_at` gives the protocol at a position of the staff log.
        """
        if not self._protocol.stratify_by:
            return {}
        rows = snapshots.records_in(self._db, StoredAttributes, self._ids, version=1)
        return {
            row.participant_id: " / ".join(
                stratum_values(protocol_at(row.log_position), row.attributes)
            )
            for row in rows
        }

    def cells(self, point: Mapping[Any, Any]) -> Iterator[object]:
        """Yield a point's cells, in the order of `allocation_columns`."""
        protocol = self._protocol
        allocated = self._by_participant.get(point["participant_id"], {})
        if protocol.arms:
            first = allocated[None]
            yield from (first.basis == "drawn", first.period)
        in_force = point["stages"] or {}
        for stage in protocol.stages:
            row = allocated.get(stage)
            if row is None or row.arm is None:
                yield from [None] * len(_STAGE_COLUMNS)
                continue
            was_asked_for = point["decided_at"] and not point["decided_ahead"]
            applies = stage in in_force or (not was_asked_for and point["day"] >= row.day)
            yield from (row.arm, applies, row.basis == "drawn", row.period)
        if protocol.stages:
            yield "; ".join(f"{stage}: {arm}" for stage, arm in sorted(in_force.items()))
        if names := protocol.attributes_with_shares:
            state = point["state"]
            yield state and " / ".join(str(state.get(name)) for name in names)
