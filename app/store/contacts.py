"""Participants' phone numbers and names: the only direct identifiers that a trial holds.

Nothing read here may reach a log, a seal, a view, an export, an incident or an error message.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection, delete, select, text

from app.store.participants import ParticipantKey
from app.store.tables import contacts

# A violated constraint would put the number in the server's log, so a conflict only adds no row.
_ADD = text("""
INSERT INTO contacts (study_id, participant_id, phone, name)
SELECT :study, * FROM unnest(CAST(:ids AS text[]), CAST(:phones AS text[]), CAST(:names AS text[]))
ON CONFLICT DO NOTHING
""")
_AMONG = text("""
SELECT participant_id, phone, name FROM contacts
WHERE study_id = :study AND participant_id IN (SELECT unnest(CAST(:ids AS text[])))
""")
_HOLDERS = text("""
SELECT phone, participant_id FROM contacts
WHERE study_id = :study AND phone IN (SELECT unnest(CAST(:phones AS text[])))
""")
# The lock makes a reinstatement come either before this, and keep the number, or after it.
_TAKE_FROM_WITHDRAWN = text("""
UPDATE contacts SET phone = NULL
WHERE study_id = :study AND phone = ANY (:phones) AND participant_id IN (
    SELECT id FROM participants
    WHERE study_id = :study AND status = 'withdrawn' AND NOT opted_out AND id = ANY (:ids)
    ORDER BY id FOR NO KEY UPDATE
) RETURNING participant_id
""")


@dataclass(frozen=True)
class Contact:
    """How to reach a participant. Its `repr` shows neither value."""

    phone: str | None = field(default=None, repr=False)  # in E.164
    name: str | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return bool(self.phone or self.name)


def of(db: Connection, key: ParticipantKey) -> Contact | None:
    """Return the participant's contact details, or None if they have none."""
    row = db.execute(select(*contacts.c["phone", "name"]).filter_by(**key._asdict())).first()
    return Contact(*row) if row and any(row) else None


def of_each(db: Connection, study_id: str, participant_ids: Sequence[str]) -> dict[str, Contact]:
    """Return the contact details of those of these participants who have any, by id."""
    rows = db.execute(_AMONG, {"study": study_id, "ids": list(participant_ids)})
    return {participant_id: Contact(phone, name) for participant_id, phone, name in rows}


def participant_with(db: Connection, study_id: str, phone: str) -> str | None:
    """Return the id of the study's participant who has this number, in E.164, or None."""
    return holders_of(db, study_id, [phone]).get(phone)


def holders_of(db: Connection, study_id: str, phones: Sequence[str]) -> dict[str, str]:
    """Map each of these numbers that is in use in the study to its participant's id."""
    rows = db.execute(_HOLDERS, {"study": study_id, "phones": list(phones)})
    return {row.phone: row.participant_id for row in rows}


def add(db: Connection, study_id: str, new: Mapping[str, Contact]) -> bool:
    """Store the details of participants who have none, by id. Empty details need no row.

    Return False if a number is taken. The caller must then roll back.
    """
    given = {participant_id: contact for participant_id, contact in new.items() if contact}
    if not given:
        return True
    columns = {
        "ids": list(given),
        "phones": [contact.phone for contact in given.values()],
        "names": [contact.name for contact in given.values()],
    }
    return db.execute(_ADD, {"study": study_id, **columns}).rowcount == len(given)


def remove(db: Connection, key: ParticipantKey) -> None:
    """Delete a locked participant's details, if they have any."""
    db.execute(delete(contacts).filter_by(**key._asdict()))


def take_from_withdrawn(db: Connection, study_id: str, phones: Sequence[str]) -> list[str]:
    """Take these numbers from any who withdrew and did not opt out, and return their ids."""
    held = holders_of(db, study_id, phones)
    if not held:
        return []
    among = {"study": study_id, "phones": list(held), "ids": list(held.values())}
    return sorted(db.scalars(_TAKE_FROM_WITHDRAWN, among))
