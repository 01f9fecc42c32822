"""Amend a participant: their dates, zone, notification times, attributes or contact details."""

from dataclasses import replace
from datetime import date
from typing import Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.service.access.callers import Forbidden
from app.service.participants.changes import NewSettings, ParticipantChange
from app.service.participants.contacts import (
    NewContact,
    check_new_number,
    check_reason,
    contact_entry,
    store_contacts,
)
from app.service.participants.enrolment import check_settings
from app.service.participants.locked import LockedParticipant
from app.store import attributes, contacts
from app.store.attributes import StoredAttributes
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.contacts import Contact
from app.trial.errors import Conflict, Invalid
from app.trial.fields import ClockTime, Date, Prose, StateValue, TimeZone
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.enrolment_notes import calendar_notes
from app.trial.protocol.ranges import check_attributes
from app.trial.records.seals import as_jsonb
from app.trial.schedule.zones import zone_notes
from app.trial.states.design import State

_TOKEN_MAY_SET = {"timezone", "notification_times"}
_NOT_SETTINGS = {"attributes", "contact"}


class Amend(ParticipantChange):
    """New values for a participant. What is left out stays as it is.

    Null clears a consent date, the notification times, the contact details or one of them.
    """

    action = "amend"
    start_date: Date | None = Field(default=None, description="Only while nothing is recorded.")
    timezone: TimeZone | None = Field(default=None, description="Each day keeps its date.")
    consent_start_date: Date | None = None
    consent_end_date: Date | None = None
    notification_times: dict[str, ClockTime] | None = None
    attributes: dict[str, StateValue] = Field(default_factory=dict, description="Those to replace.")
    contact: NewContact | None = None
    reason: Prose | None = Field(default=None, description="Only a token may leave it out.")

    @property
    def fields_to_set(self) -> NewSettings:
        """The fields that the request sets, apart from its reason."""
        return self.model_dump(exclude_unset=True, exclude={"reason"})

    @model_validator(mode="after")
    def _sets_something(self) -> Self:
        """Refuse an amendment that sets nothing, or that clears the start date or the zone."""
        if not self.fields_to_set:
            raise ValueError(
                "give start_date, timezone, consent_start_date, consent_end_date, "
                "notification_times, attributes or contact"
            )
        for name in ("start_date", "timezone"):
            if self.fields_to_set.get(name, "") is None:
                raise ValueError(f"{name}: must not be null")
        return self

    def check_allowed(self, actor: Actor) -> None:
        """Refuse staff who give no reason, and a token that sets more than it may."""
        if not actor.is_participant:
            if self.reason is None:
                raise Invalid("invalid_input", "reason: required")
        elif forbidden := sorted(self.fields_to_set.keys() - _TOKEN_MAY_SET):
            raise Forbidden(
                "forbidden", f"a participant's token may not set {', '.join(forbidden)}"
            )

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the settings to change, or refuse if the amended participant would be invalid."""
        settings = self._amended_settings(participant)
        started = participant.row.last_sequence > 0
        if started and settings.start_date != participant.settings.start_date:
            raise Conflict("already_started", "start_date: points are recorded, so it must stay")
        stages = participant.study.protocol.stages
        has_had_stage_day = any(stages[name].day for name in participant.row.stages or ())
        if has_had_stage_day and settings.start_date != participant.settings.start_date:
            raise Conflict("already_started", "start_date: a stage's day has come, so it must stay")
        check_settings(participant.study, settings)
        new_settings = {
            name: getattr(settings, name) for name in self.fields_to_set.keys() - _NOT_SETTINGS
        }
        if closed_through := _closed_through(participant, settings):
            new_settings["closed_through"] = closed_through
        if self._amended_attributes(participant) != (participant.row.attributes or {}):
            check_attributes(participant.study.protocol, self._amended_attributes(participant))
            new_settings["attributes_version"] = settings.attributes_version + 1
        return new_settings

    def store(
        self, db: Connection, participant: LockedParticipant, new_settings: NewSettings
    ) -> None:
        """Store the participant's attributes as a new version, if they have changed."""
        if version := new_settings.get("attributes_version"):
            values = self._amended_attributes(participant)
            position = participant.row.log_position
            row = StoredAttributes(*participant.key, version, values, position)
            attributes.add(db, participant.study.seed, [row])

    def check_contact(self, db: Connection, participant: LockedParticipant) -> list[str]:
        """Refuse a number that the participant cannot be given, or return the warnings about it."""
        if "contact" not in self.fields_to_set:
            return []
        old, new = self._old_and_new_contact(db, participant)
        check_reason(self.reason, old, new)
        if any(value and value != vars(old)[name] for name, value in vars(new).items()):
            participant.settings.check_not_erased()
            participant.row.study.check_open()  # a closed study can still delete them
        if new.phone is None or new.phone == old.phone:
            return []
        return check_new_number(db, participant.key, new.phone)

    def store_contact(self, db: Connection, actor: Actor, participant: LockedParticipant) -> None:
        """Replace the contact details if they differ, and log which of them did."""
        if "contact" not in self.fields_to_set:
            return
        study_id, participant_id = participant.key
        old, new = self._old_and_new_contact(db, participant)
        if changed := [name for name, value in vars(new).items() if value != vars(old)[name]]:
            contacts.remove(db, participant.key)
            handovers = store_contacts(db, actor, study_id, {participant_id: new})
            own_entry = contact_entry(actor, participant_id, self.reason, changed)
            staff_actions.log_all(db, study_id, [*handovers, own_entry])

    def notes(self, participant: LockedParticipant) -> list[str]:
        """Return warnings about clipped attributes, and about a doubtful date or time zone."""
        study = participant.study
        notes = []
        if self.attributes and study.protocol.out_of_range == "clip":
            notes += check_attributes(study.protocol, self._amended_attributes(participant))
        if any(name.endswith("_date") for name in self.fields_to_set):
            calendar = self._amended_settings(participant).calendar(study.rules.schedule)
            notes += calendar_notes(
                calendar, study.protocol.timezone, study.starts_at, participant.now
            )
        elif self.timezone:
            notes += zone_notes(self.timezone)
        return notes

    def _amended_settings(self, participant: LockedParticipant) -> ParticipantSettings:
        """Return the participant's settings with this amendment applied."""
        changes = {
            name: value for name, value in self.fields_to_set.items() if name not in _NOT_SETTINGS
        }
        return replace(participant.settings, **changes)

    def _old_and_new_contact(
        self, db: Connection, participant: LockedParticipant
    ) -> tuple[Contact, Contact]:
        """Return the participant's contact details, without and with this amendment."""
        old = contacts.of(db, participant.key) or Contact()
        return old, self.contact.applied_to(old) if self.contact else Contact()

    def _amended_attributes(self, participant: LockedParticipant) -> State:
        """Return the participant's attributes with this amendment applied."""
        return {**(participant.row.attributes or {}), **as_jsonb(self.attributes)}


def _closed_through(participant: LockedParticipant, settings: ParticipantSettings) -> date | None:
    """Return the date of the last closed day, if the new time zone would open that day again."""
    before = participant.in_force
    now = participant.now
    day = before.last_closed_day(now)
    moved = before._replace(participant=replace(participant.settings, timezone=settings.timezone))
    return None if day < 1 or moved.has_closed(day, now) else before.calendar.date_of(day)
