"""Enrol one participant."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.keys import issue_token
from app.service.participants.allocation import allocate_arms, check_arm, check_may_give_arms
from app.service.participants.answers import EnrolledParticipant
from app.service.participants.contacts import (
    NewContact,
    check_new_number,
    check_reason,
    store_contacts,
)
from app.service.runtime import Runtime, Study
from app.store import attributes, participants, studies
from app.store.attributes import StoredAttributes
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.contacts import Contact
from app.store.dispatch import wakeups
from app.store.monitoring import incidents
from app.store.participants import Participant, ParticipantKey
from app.store.studies import StoredStudy
from app.trial.assignment.arms import defaulted_strata
from app.trial.dispatch.times import check_notification_times
from app.trial.errors import Conflict, Invalid
from app.trial.fields import (
    ClockTime,
    Date,
    Identifier,
    Input,
    Label,
    OptionalReason,
    StateValue,
    TimeZone,
)
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.enrolment_notes import calendar_notes, lookalike_note, normalised_id
from app.trial.protocol.ranges import check_attributes
from app.trial.states.design import State


class NewParticipant(Input):
    """A participant to enrol."""

    id: Identifier
    start_date: Date = Field(description="The local date of day 1.")
    timezone: TimeZone | None = Field(default=None, description="The protocol's, unless given.")
    consent_start_date: Date | None = Field(default=None, description="No decision before this.")
    consent_end_date: Date | None = Field(default=None, description="No decision after this.")
    notification_times: dict[str, ClockTime] | None = Field(
        default=None, description="By time of day. Kept for the record; the app does the timing."
    )
    excluded: bool = Field(default=False, description="A test phone, say: never learned from.")
    attributes: dict[str, StateValue] = Field(
        default_factory=dict, description='For the states that have `from = "attribute"`.'
    )
    arm: Label | None = Field(
        default=None, description="Drawn, unless unblinded staff give it. It never changes."
    )
    contact: NewContact | None = None
    reason: OptionalReason = None

    @property
    def contact_details(self) -> Contact:
        """The details to store, which are empty if none were given."""
        return self.contact.applied_to(None) if self.contact else Contact()


def preview_enrolment(
    runtime: Runtime, actor: Actor, study: Study, new: NewParticipant
) -> list[str]:
    """Return the warnings that enrolling would give, or raise its refusal. Nothing is stored."""
    if new.arm is not None:
        check_may_give_arms(actor)
    with runtime.requests.connect() as db:
        _, notes = _validated_participant(runtime, db, study, studies.get(db, study.id), new)
        return notes


def enrol(runtime: Runtime, actor: Actor, study: Study, new: NewParticipant) -> EnrolledParticipant:
    """Enrol a participant, and return them with their token, which can be seen only this once."""
    if new.arm is not None:
        check_may_give_arms(actor)
    with runtime.requests.begin() as db:
        stored = studies.share_gate(db, study.id)
        study = runtime.study_in(
            db, study.id, stored.protocol_version
        )  # an arm may just have closed
        participant, notes = _validated_participant(runtime, db, study, stored, new)
        if not (added := add_all(db, study, [participant], [new.attributes])):
            raise Conflict(
                "participant_exists",
                f"{new.id!r} is already enrolled; /status says where they stand, "
                "and /token gives a new token",
            )
        handovers = store_contacts(db, actor, study.id, {new.id: new.contact_details})
        token = issue_token(db, ParticipantKey(study.id, new.id))
        if defaulted := _default_stratum_in_words(study, new):
            incidents.record(db, study.id, "default_stratum", defaulted, new.id)
        details = {"arms_given": 1} if new.arm else None
        staff_actions.log(db, actor, "enrol", study.id, new.id, new.reason, details=details)
        staff_actions.log_all(db, study.id, handovers)
    return EnrolledParticipant.shown_to(
        actor, added[0], attributes=new.attributes, token=token, notes=notes
    )


def _validated_participant(
    runtime: Runtime, db: Connection, study: Study, stored: StoredStudy, new: NewParticipant
) -> tuple[Participant, list[str]]:
    """Return the row to store for an enrolment, and warnings about it; or refuse the enrolment."""
    fields = new.model_dump(exclude={"reason", "attributes", "contact"})
    fields["timezone"] = new.timezone or study.protocol.timezone
    participant = new_participant(study, stored, runtime.study_time(db, study), **fields)
    check_settings(study, participant)
    check_arm(study.protocol, new.arm)
    stored.check_open()
    notes = check_attributes(study.protocol, new.attributes)
    if defaulted := _default_stratum_in_words(study, new):
        notes.append(f"Their stratum is not known: {defaulted}.")
    if phone := new.contact_details.phone:
        check_reason(new.reason, new.contact_details)
        notes += check_new_number(db, ParticipantKey(study.id, new.id), phone)
    return participant, notes + [note for _, note in notes_on(db, study, [participant])]


def _default_stratum_in_words(study: Study, new: NewParticipant) -> str:
    """Say which attributes of the stratum the enrolment lacks; empty if it has them all."""
    return "; ".join(
        f"no known {name} was given, so the arms are balanced as if it were {default}"
        for name, default in defaulted_strata(study.protocol, new.attributes).items()
    )


def new_participant(study: Study, stored: StoredStudy, now: datetime, **fields: Any) -> Participant:
    """Return the row, not yet stored, of a participant who is enrolled now with these fields."""
    return Participant(
        study_id=study.id,
        enrolled_at=now,
        log_position=stored.log_length,
        attributes_version=int(bool(study.protocol.attributes)),
        stages={} if study.protocol.stages else None,
        **fields,
    )


def add_all(
    db: Connection, study: Study, new: Sequence[Participant], attribute_values: Sequence[State]
) -> list[Participant]:
    """Store new participants with their arms and attributes, and return them.

    If an id is taken, the list is empty, and the caller must roll back.
    """
    allocated = allocate_arms(db, study, new, attribute_values)
    if allocated:
        new = [replace(person, arm=row.arm) for person, row in zip(new, allocated, strict=True)]
    if participants.add(db, study.seed, new, allocated) != len(new):
        return []
    rows = [
        StoredAttributes(
            study.id,
            participant.id,
            participant.attributes_version,
            their_attributes,
            participant.log_position,
        )
        for participant, their_attributes in zip(new, attribute_values, strict=True)
        if participant.attributes_version
    ]
    attributes.add(db, study.seed, rows)
    if new and study.protocol.dispatched:
        wakeups.add(db, study.id, [person.id for person in new], new[0].enrolled_at)
    return list(new)


def check_settings(study: Study, settings: ParticipantSettings) -> None:
    """Refuse consent dates in the wrong order, and notification times that cannot be kept."""
    first = settings.consent_start_date
    last = settings.consent_end_date
    if first and last and last < first:
        raise Invalid("invalid_input", "consent_end_date: must not be before consent_start_date")
    if not set(settings.notification_times or ()) <= set(study.protocol.times_of_day):
        names = ", ".join(study.protocol.times_of_day)
        raise Invalid("invalid_input", f"notification_times: the keys must be among {names}")
    check_notification_times(study.protocol, settings.notification_times)


def notes_on(db: Connection, study: Study, new: Sequence[Participant]) -> Iterator[tuple[str, str]]:
    """Yield what is probably a mistake in enrolling these people, as an id and a sentence."""
    plain_ids = [normalised_id(participant.id) for participant in new]
    taken = participants.by_plain_id(db, study.id, plain_ids)
    for participant, plain in zip(new, plain_ids, strict=True):
        first_with_this_id = taken.setdefault(plain, participant.id)
        if first_with_this_id != participant.id:
            yield participant.id, lookalike_note(participant.id, first_with_this_id)
        if participant.arm and participant.arm not in study.protocol.open_shares():
            yield participant.id, f"The arm {participant.arm} is closed, and is given all the same."
        calendar = participant.calendar(study.rules.schedule)
        for note in calendar_notes(
            calendar, study.protocol.timezone, study.starts_at, participant.enrolled_at
        ):
            yield participant.id, note
