"""The protocol's further outcomes. They come with a reward or in its place, and teach nothing."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from app.service.participants.locked import Locked
from app.store.decisions import traces
from app.store.decisions.records import StoredOutcome


def new_outcome(
    participant: Locked,
    index: int,
    name: str,
    sent: float | None,
    revision: int = 0,
    corrected_by: str | None = None,
    reason: str | None = None,
) -> StoredOutcome:
    value = None if sent is None else participant.history.keys_at(index).outcomes[name].clip(sent)
    return StoredOutcome(
        *participant.key,
        index,
        name,
        revision,
        value,
        None if value == sent else sent,
        next(participant.sequence),
        participant.now,
        participant.standing.log_position,
        corrected_by,
        reason,
    )


def in_force(stored: Sequence[StoredOutcome]) -> dict[str, float]:
    newest = {one.name: one.value for one in stored}
    return {name: value for name, value in newest.items() if value is not None}


def from_report(
    db: Connection, participant: Locked, index: int, sent: Mapping[str, float]
) -> tuple[list[StoredOutcome], list[str]]:
    """What the report at `index` adds to the point before, and notes on what it does not."""
    if not sent:
        return [], []
    if (point := participant.history.previous(index)) not in participant.history.actions:
        cause = f"point {point} has none" if point > 0 else "it follows none"
        return [], [f"The report's outcomes belong to no decision, since {cause}."]
    stored = {one.name: one.as_sent for one in traces.outcomes_of(db, participant.key, point)}
    notes = [
        f"Point {point} already had an outcome {name}, so {value:g} is not used."
        for name, value in sent.items()
        if stored.get(name, value) != value
    ]
    new = [new_outcome(participant, point, name, sent[name]) for name in sent if name not in stored]
    return new, notes
