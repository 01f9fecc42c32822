"""How far the service has got with one participant's points and texts."""

from collections.abc import Sequence

from sqlalchemy import Connection, text

from app.store.participants import ParticipantKey

_THEIR_DECISIONS = "decisions WHERE (study_id, participant_id) = (:study_id, :participant_id)"
_LAST_DECIDED = text(f"""
SELECT name, coalesce((
    SELECT index FROM {_THEIR_DECISIONS} AND component IS NOT DISTINCT FROM name
    ORDER BY index DESC LIMIT 1
), 0) FROM unnest(CAST(:components AS text[])) name
""")
_TEXTS_USED = text(f"""
SELECT text_id FROM {_THEIR_DECISIONS} AND action = 1 AND text_id IS NOT NULL ORDER BY sequence
""")
_TEXTS_CHOSEN = text(f"""
SELECT index, protocol_version, text_id FROM {_THEIR_DECISIONS} AND index = ANY (:indices)
""")


def last_decided(
    db: Connection, key: ParticipantKey, components: Sequence[str | None]
) -> dict[str | None, int]:
    """Return the index of each of these components' last decided point, or 0 if it has none."""
    rows = db.execute(_LAST_DECIDED, key._asdict() | {"components": list(components)})
    return {row[0]: row[1] for row in rows}


def texts_used(db: Connection, key: ParticipantKey) -> Sequence[str]:
    """Return the ids of the participant's texts, in the order of their decisions."""
    return db.scalars(_TEXTS_USED, key._asdict()).all()


def texts_chosen(
    db: Connection, key: ParticipantKey, indices: list[int]
) -> dict[int, tuple[int, str | None]]:
    """Return the protocol version and the text's id of each of these decisions, by index."""
    rows = db.execute(_TEXTS_CHOSEN, key._asdict() | {"indices": indices})
    return {index: (version, text_id) for index, version, text_id in rows}
