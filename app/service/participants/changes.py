"""Change a participant. Each kind of change gives new settings, and one function stores them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.keys import issue_token
from app.service.participants.answers import ChangedParticipant
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.lookups import read_participant
from app.service.participants.plans import Plans
from app.service.runtime import Runtime, Study
from app.store import allocations
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.dispatch import wakeups
from app.store.learning import jobs
from app.store.participants import ParticipantKey
from app.trial.errors import Invalid
from app.trial.fields import Date, Input, Prose
from app.trial.participants.changes import Change, ParticipantSettings, change_to

NewSettings = dict[str, Any]  # by the name of a field of `ParticipantSettings`

_ACTIVE = {"status": "active", "paused_until": None}


class ParticipantChange(Input):
    """A request to change a participant. Each kind of change is a subclass."""

    action: ClassVar[str]  # its name in the staff log
    reason: Prose | None

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the settings that the participant is to have, or refuse the change."""
        raise NotImplementedError

    def check_allowed(self, actor: Actor) -> None:
        """Refuse an actor who may use the route, but may not ask for this particular change."""

    def store(
        self, db: Connection, participant: LockedParticipant, new_settings: NewSettings
    ) -> None:
        """Store whatever the new settings refer to that is kept outside the staff log."""

    def check_contact(self, db: Connection, participant: LockedParticipant) -> list[str]:
        """Refuse any new contact details that cannot be stored, or return warnings about them."""
        return []

    def store_contact(self, db: Connection, actor: Actor, participant: LockedParticipant) -> None:
        """Store and log any new contact details. As settings, the log would show them."""

    def details(self, db: Connection, participant: LockedParticipant) -> dict[str, Any] | None:
        """Return what the staff log is to say of the change, beside the new settings."""
        return None

    def notes(self, participant: LockedParticipant) -> list[str]:
        """Return warnings about what is allowed, but is probably a mistake."""
        return []


class ChangeWithReason(ParticipantChange):
    """A change to a participant that needs a reason."""

    reason: Prose


class Pause(ChangeWithReason):
    """Stop a participant's messages, until a date or until they are resumed."""

    action = "pause"
    until: Date | None = Field(default=None, description="The local date on which messages resume.")

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the paused status. Refuse after a withdrawal, or if `until` has already come."""
        participant.settings.check_not_withdrawn()
        new_settings: NewSettings = {"status": "paused", "paused_until": self.until}
        paused = replace(participant.settings, **new_settings)
        if paused != participant.settings and not _is_paused(participant, paused):
            raise Invalid("invalid_input", "until: must be after the participant's date today")
        return new_settings


class Resume(ChangeWithReason):
    """End a participant's pause."""

    action = "resume"

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the active status, or refuse if the participant has withdrawn."""
        participant.settings.check_not_withdrawn()
        return _ACTIVE


class Withdraw(ChangeWithReason):
    """Take a participant out of the trial. Their records stay."""

    action = "withdraw"

    accept_late_data: bool = Field(
        default=False, description="Still take earlier points' rewards, outcomes and deliveries."
    )

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the withdrawn status, and whether late data is still taken."""
        return {"status": "withdrawn", "accept_late_data": self.accept_late_data}


class Reinstate(ChangeWithReason):
    """Undo a participant's withdrawal."""

    action = "reinstate"

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the status from before the withdrawal: a pause that it interrupted goes on."""
        participant.settings.check_not_erased()
        if participant.settings.status != "withdrawn":
            return {}
        was_paused = staff_actions.last_of(db, *participant.key, "pause", "resume") == "pause"
        paused = replace(participant.settings, status="paused")
        status = {"status": "paused"} if was_paused and _is_paused(participant, paused) else _ACTIVE
        return {**status, "accept_late_data": False}


class Exclude(ChangeWithReason):
    """Leave a participant's data out of learning and, by default, out of the export."""

    action = "exclude"

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the setting that marks the participant as excluded."""
        return {"excluded": True}


class Include(ChangeWithReason):
    """Undo a participant's exclusion."""

    action = "include"

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the setting that marks the participant as not excluded."""
        return {"excluded": False}

    def details(self, db: Connection, participant: LockedParticipant) -> dict[str, Any] | None:
        """Mark the entry if an arm of theirs could be seen before they were included."""
        bases = [row.basis for row in allocations.of_participant(db, *participant.key)]
        return {"arm_drawn": False} if "drawn_while_excluded" in bases else None


def _is_paused(participant: LockedParticipant, settings: ParticipantSettings) -> bool:
    """Return whether the participant would be paused now, if they had these settings."""
    return settings.as_of(participant.now, participant.day_starts_at).status == "paused"


def _change_to(participant: LockedParticipant, new_settings: NewSettings) -> Change | None:
    """Return what the new settings would change, for the staff log; None if nothing."""
    return change_to(participant.settings, new_settings, participant.now, participant.day_starts_at)


def change_participant(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, request: ParticipantChange
) -> ChangedParticipant:
    """Make a change, review the points decided ahead, and return the changed participant.

    A repeat changes and records nothing.
    """
    request.check_allowed(actor)
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        new_settings = request.new_settings(db, participant)
        notes = request.check_contact(db, participant)
        request.store_contact(db, actor, participant)
        if _change_to(participant, new_settings):
            participant.row.study.check_open()
            if actor.is_participant:
                participant.settings.check_not_withdrawn()
            make_change(runtime, db, actor, participant, request, new_settings)
        row = read_participant(db, participant.study, participant_id, participant.now)
    return ChangedParticipant.shown_to(actor, row, notes=request.notes(participant) + notes)


def make_change(
    runtime: Runtime,
    db: Connection,
    actor: Actor,
    participant: LockedParticipant,
    request: ParticipantChange,
    new_settings: NewSettings,
) -> None:
    """Record a change to a locked participant, and review their points decided ahead."""
    record_change(db, actor, participant, request, new_settings, request.details(db, participant))
    if participant.row.plans_reviewed is not None:
        # We hold the staff log, which whoever is drawing a stage may be waiting for.
        changed = lock(runtime, db, participant.key, with_stages=False)
        plans = Plans(runtime, db, changed._replace(now=participant.now))
        plans.review()
        plans.save()


def preview_change(
    runtime: Runtime, study: Study, participant_id: str, request: ParticipantChange
) -> list[str]:
    """Return the warnings that the change would give, or raise its refusal. Nothing is stored."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        request.new_settings(db, participant)
        return request.notes(participant) + request.check_contact(db, participant)


def record_change(
    db: Connection,
    actor: Actor,
    participant: LockedParticipant,
    request: ParticipantChange,
    new_settings: NewSettings,
    details: Mapping[str, Any] | None = None,
) -> None:
    """Write the change to the staff log, which applies it to the participant.

    If it excludes or includes them, an update of each policy is queued too.
    """
    participant.settings.check_not_erased()
    change = _change_to(participant, new_settings)
    request.store(db, participant, new_settings)
    if participant.study.protocol.dispatched:
        wakeups.wake(db, participant.key, participant.now)
    staff_actions.log(db, actor, request.action, *participant.key, request.reason, change, details)
    if change and "excluded" in change.after and participant.row.study.status != "closed":
        for learner in participant.study.learners.values():
            jobs.add(db, learner.key, "posterior", reason=f"after a change: {request.action}")


def replace_token(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, reason: str
) -> str:
    """Revoke the participant's token, log that, and return a new one."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        participant.settings.check_not_erased()
        participant.row.study.check_open()
        staff_actions.log(db, actor, "replace_token", study.id, participant_id, reason)
        return issue_token(db, participant.key)
