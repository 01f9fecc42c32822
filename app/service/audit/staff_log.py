"""Read the staff log: who did what, when and why."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

from pydantic import Field

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.answers import Answer
from app.service.participants.corrections import Corrected, corrected_by
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry


class StaffAction(Answer):
    """One entry of the staff log."""

    id: int
    actor: str
    key_id: int | None = Field(description="Null on the command line.")
    action: str
    subject: str | None
    reason: str | None
    recorded_at: datetime
    details: dict[str, Any] | None = Field(description="Such as `arms_given`, at an enrolment.")


class Change(Answer):
    """A change to the study or to a participant, with the values before and after it."""

    number: int = Field(description="Its place in the study's staff log.")
    participant_id: str | None = Field(validation_alias="subject", description="Null: the study.")
    action: str
    actor: str
    key_id: int | None
    reason: str | None
    before: dict[str, Any]
    after: dict[str, Any]
    details: dict[str, Any] | None = Field(
        description="An amendment's keys; an erasure's counts; a restore's times."
    )
    old_values: dict[str, float | str | None] = Field(description="Of the attributes it changed.")
    new_values: dict[str, float | str | None]
    changed_at: datetime = Field(description="On the study's clock.")
    recorded_at: datetime


class LogWatch(NamedTuple):
    """Tells whether an actor has written to the staff log since the watch began."""

    runtime: Runtime
    actor: Actor
    last_id: int

    @classmethod
    def start(cls, runtime: Runtime, actor: Actor) -> "LogWatch":
        """Begin to watch from the log's present end."""
        return cls(runtime, actor, runtime.read(staff_actions.last_id))

    def has_new_entry(self) -> bool:
        """Whether the actor has made an entry since then."""
        return self.runtime.read(staff_actions.has_entry_after, self.last_id, self.actor.key_id)


def list_staff_actions(runtime: Runtime, study: Study, request: PageRequest) -> Page[StaffAction]:
    """Return a page of the study's staff log."""
    return runtime.read(staff_actions.page, study.id, request).map(StaffAction.of)


def latest_staff_actions(
    runtime: Runtime, study: Study, skip: int, limit: int, **equal: str
) -> list[Entry]:
    """Return entries of the staff log, newest first, whose columns have the values in `equal`."""
    return runtime.read(staff_actions.latest, study.id, skip, limit, **equal)


def corrections_in(runtime: Runtime, entries: Iterable[Entry]) -> dict[int, Corrected]:
    """Return the values that these entries of the log replaced, by each entry's number."""
    with runtime.requests.connect() as db:
        return {entry.number: corrected_by(db, entry) for entry in entries}


def changes_to_study(runtime: Runtime, study: Study) -> list[Entry]:
    """Return the log's changes to the study itself, and not to its participants."""
    return runtime.read(staff_actions.changes_to, study.id, None)


def list_changes(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    request: PageRequest,
    participant_id: str | None = None,
) -> Page[Change]:
    """Return a page of the changes to one participant, or else to the study and everyone in it."""
    if participant_id is not None:
        get_participant(runtime, study, participant_id)
    with runtime.requests.connect() as db:
        rows = staff_actions.page_of_changes(db, study.id, request, participant_id)
        entries = rows.map(lambda row: Entry(**row))
        return entries.map(
            lambda entry: Change.of(
                blinding.change(actor, entry), **corrected_by(db, entry)._asdict()
            )
        )
