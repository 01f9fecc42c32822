"""The protocol's further outcomes, which come with or without a reward and teach nothing."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.store.decisions import traces
from app.store.decisions.records import StoredOutcome
from app.trial.wording import plain


def new_outcome(
    participant: LockedParticipant,
    index: int,
    name: str,
    sent: float | None,
    revision: int = 0,
    corrected_by: str | None = None,
    reason: str | None = None,
) -> StoredOutcome:
    """Return the row, not yet stored, of one outcome's value, clipped to its range.

    A `sent` of None retracts the outcome.
    """
    value = None if sent is None else participant.history.keys_at(index).outcomes[name].clip(sent)
    return StoredOutcome(
        *participant.key,
        index=index,
        name=name,
        revision=revision,
        value=value,
        value_sent=None if value == sent else sent,
        sequence=next(participant.sequence),
        received_at=participant.now,
        log_position=participant.row.log_position,
        corrected_by=corrected_by,
        reason=reason,
    )


def current_values(stored: Sequence[StoredOutcome]) -> dict[str, float]:
    """Return each outcome's newest value by name, leaving out those that are retracted."""
    newest = {outcome.name: outcome.value for outcome in stored}
    return {name: value for name, value in newest.items() if value is not None}


def from_report(
    db: Connection, participant: LockedParticipant, index: int, sent: Mapping[str, float]
) -> tuple[list[StoredOutcome], list[str]]:
    """Return the outcomes that the report at `index` adds to the point before it.

    The second result has notes on the values that are not used.
    """
    if not sent:
        return [], []
    point = participant.history.previous(index)
    if point not in participant.history.actions:
        cause = f"point {point} has none" if point > 0 else "it follows none"
        return [], [f"The report's outcomes belong to no decision, since {cause}."]
    stored = {
        outcome.name: outcome.as_sent for outcome in traces.outcomes_of(db, participant.key, point)
    }
    notes = [
        f"Point {point} already had an outcome {name}, so {plain(value)} is not used."
        for name, value in sent.items()
        if stored.get(name, value) != value
    ]
    new = [new_outcome(participant, point, name, sent[name]) for name in sent if name not in stored]
    return new, notes
