"""Give, change and read contact details. The log says that they changed, and never to what."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated
from unicodedata import normalize

from pydantic import AfterValidator, Field
from sqlalchemy import Connection

from app.service.answers import Answer
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store import contacts, participants
from app.store.audit.staff_actions import Actor, NewEntry
from app.store.contacts import Contact
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input
from app.trial.participants import phone_numbers
from app.trial.protocol.dispatch_tables import LONGEST_NAME

_JOINERS = str.maketrans("", "", "\u200c\u200d")  # Persian and Indian names are spelt with them


def read_name(text: str) -> str:
    """Return a name with single spaces, or raise a ValueError that does not repeat it."""
    name = " ".join(normalize("NFC", text).split())
    if len(name) > LONGEST_NAME:
        raise ValueError(f"must have at most {LONGEST_NAME} characters")
    if not (name.translate(_JOINERS).isprintable() and any(map(str.isalpha, name))):
        raise ValueError("must have a letter, and printable characters only")
    return name


_Phone = Annotated[str, Field(max_length=64), AfterValidator(phone_numbers.read_international)]
_Name = Annotated[str, AfterValidator(read_name)]


class NewContact(Input):
    """How to reach a participant. No export, log, seal or audit view has it."""

    phone: _Phone | None = Field(None, repr=False, description="With + and the country code.")
    name: _Name | None = Field(None, repr=False, description="What `{name}` is in their texts.")

    def applied_to(self, current: Contact | None) -> Contact:
        """Return the current details, with those that this request sets or clears replaced."""
        return replace(current or Contact(), **self.model_dump(exclude_unset=True))


class ContactDetails(Answer):
    """How to reach a participant."""

    phone: str | None = Field(repr=False, description="In E.164.")
    name: str | None = Field(repr=False)


def get_contact(runtime: Runtime, study: Study, participant_id: str) -> ContactDetails:
    """Return a participant's details. Only those who may enrol people may be shown them."""
    get_participant(runtime, study, participant_id)
    contact = runtime.read(contacts.of, ParticipantKey(study.id, participant_id))
    return ContactDetails.of(contact or Contact())


def holders_of(db: Connection, study_id: str, phones: Sequence[str]) -> dict[str, Participant]:
    """Map each of these numbers that is in use in the study to the participant who has it."""
    ids = contacts.holders_of(db, study_id, phones)
    people = participants.among(db, study_id, list(ids.values()))
    return {phone: people[participant_id] for phone, participant_id in ids.items()}


def objection_of(holder: Participant) -> str | None:
    """Return why nobody else may get this participant's number, or None if it may pass on."""
    if holder.status == "withdrawn" and not holder.opted_out:
        return None
    who = f"{holder.id!r}, who opted out" if holder.opted_out else repr(holder.id)
    return f"is that of {who}, and two people cannot share one; amend whichever is wrong"


def notes_on_number(phone: str, holder: Participant | None) -> list[str]:
    """Return the warnings about giving someone a number, which a withdrawn `holder` may have."""
    notes = phone_numbers.doubts_about(phone)
    if holder:
        notes.append(f"The phone number was that of {holder.id!r}, who withdrew and now loses it.")
    return notes


def check_new_number(db: Connection, key: ParticipantKey, phone: str) -> list[str]:
    """Refuse a number that the participant cannot be given, or return the warnings about it."""
    if phone_numbers.is_written_in(key.participant_id, phone):
        raise Invalid("invalid_input", "id: must not be the phone number, since exports show it")
    holder = holders_of(db, key.study_id, [phone]).get(phone)
    if holder and holder.id == key.participant_id:
        holder = None
    if holder and (objection := objection_of(holder)):
        raise Conflict("phone_in_use", f"contact.phone: {objection}")
    return notes_on_number(phone, holder)


def check_reason(reason: str | None, *details: Contact | None) -> None:
    """Refuse a reason that holds one of these numbers, since the log could never lose it."""
    phones = [contact.phone for contact in details if contact and contact.phone]
    if any(phone_numbers.is_written_in(reason or "", phone) for phone in phones):
        raise Invalid("invalid_input", "reason: must not hold the phone number; the log is kept")


def store_contacts(
    db: Connection, actor: Actor, study_id: str, new: Mapping[str, Contact]
) -> list[NewEntry]:
    """Store the checked details of participants who have none, by id.

    A withdrawn participant loses a number that is among them, so that after a reinstatement it gets
    no texts of theirs. The result is the entries about that, for the caller to log.
    """
    phones = [contact.phone for contact in new.values() if contact.phone]
    former_holders = contacts.take_from_withdrawn(db, study_id, phones) if phones else []
    if not contacts.add(db, study_id, new):
        raise Conflict("phone_in_use", "contact.phone: was given to someone else meanwhile")
    reason = "their number was given to another participant"
    return [contact_entry(actor, holder, reason, ["phone"]) for holder in former_holders]


def contact_entry(
    actor: Actor, participant_id: str, reason: str | None, changed: Sequence[str]
) -> NewEntry:
    """Return the log's entry for a change of contact details, which names only their fields."""
    return NewEntry(actor, "amend_contact", participant_id, reason, details={"fields": changed})
