"""Change a participant. Each kind of change says what it wants, and one function makes it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.keys import issue_token
from app.service.participants.answers import ChangedParticipant
from app.service.participants.locked import Locked
from app.service.participants.locking import lock
from app.service.participants.lookups import read_participant
from app.service.participants.plans import Plans
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs
from app.store.participants import ParticipantKey
from app.trial.errors import Invalid
from app.trial.fields import Date, Input, Prose
from app.trial.participants.changes import Change, ParticipantSettings, change_to

Wanted = dict[str, Any]

_ACTIVE = {"status": "active", "paused_until": None}


class ParticipantChange(Input):
    action: ClassVar[str]  # its name in the staff log
    reason: Prose | None

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        """The settings to reach. It raises a refusal if they may not be."""
        raise NotImplementedError

    def check_allowed(self, actor: Actor) -> None:
        """Where that depends on what is asked, and not only on the route."""

    def store(self, db: Connection, participant: Locked, wanted: Wanted) -> None:
        """Add what the new settings refer to, where that is kept outside the log."""

    def notes(self, participant: Locked) -> list[str]:
        return []


class Justified(ParticipantChange):
    reason: Prose


class Pause(Justified):
    action = "pause"
    until: Date | None = Field(default=None, description="The local date on which messages resume.")

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        participant.settings.check_not_withdrawn()
        wanted: Wanted = {"status": "paused", "paused_until": self.until}
        paused = replace(participant.settings, **wanted)
        if paused != participant.settings and not _is_paused(participant, paused):
            raise Invalid("invalid_input", "until: must be after the participant's date today")
        return wanted


class Resume(Justified):
    action = "resume"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        participant.settings.check_not_withdrawn()
        return _ACTIVE


class Withdraw(Justified):
    action = "withdraw"

    accept_late_data: bool = Field(
        default=False, description="Still take earlier points' rewards, outcomes and deliveries."
    )

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"status": "withdrawn", "accept_late_data": self.accept_late_data}


class Reinstate(Justified):
    action = "reinstate"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        """A pause that the withdrawal interrupted goes on."""
        participant.settings.check_not_erased()
        if participant.settings.status != "withdrawn":
            return {}
        was_paused = staff_actions.last_of(db, *participant.key, "pause", "resume") == "pause"
        paused = replace(participant.settings, status="paused")
        status = {"status": "paused"} if was_paused and _is_paused(participant, paused) else _ACTIVE
        return {**status, "accept_late_data": False}


class Exclude(Justified):
    action = "exclude"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"excluded": True}


class Include(Justified):
    action = "include"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"excluded": False}


def _is_paused(participant: Locked, settings: ParticipantSettings) -> bool:
    """Whether they would be paused now, with those settings."""
    return settings.as_of(participant.now, participant.day_starts_at).status == "paused"


def _change_to(participant: Locked, wanted: Wanted) -> Change | None:
    return change_to(participant.settings, wanted, participant.now, participant.day_starts_at)


def change_participant(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, asked: ParticipantChange
) -> ChangedParticipant:
    """A repeat changes and records nothing."""
    asked.check_allowed(actor)
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        wanted = asked.wanted(db, participant)
        if _change_to(participant, wanted):
            participant.standing.study.check_open()
            if actor.is_participant:
                participant.settings.check_not_withdrawn()
            record_change(db, actor, participant, asked, wanted)
            if participant.standing.plans_reviewed is not None:
                plans = Plans(
                    runtime, db, lock(runtime, db, participant.key)._replace(now=participant.now)
                )
                plans.review()
                plans.save()
        changed = read_participant(db, participant.study, participant_id, participant.now)
    return ChangedParticipant.shown_to(actor, changed, notes=asked.notes(participant))


def doubts_about(
    runtime: Runtime, study: Study, participant_id: str, asked: ParticipantChange
) -> list[str]:
    """The notes that the change would give, or its refusal. Nothing is stored."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        asked.wanted(db, participant)
    return asked.notes(participant)


def record_change(
    db: Connection,
    actor: Actor,
    participant: Locked,
    asked: ParticipantChange,
    wanted: Wanted,
    details: Mapping[str, Any] | None = None,
) -> None:
    participant.settings.check_not_erased()
    change = _change_to(participant, wanted)
    asked.store(db, participant, wanted)
    staff_actions.log(db, actor, asked.action, *participant.key, asked.reason, change, details)
    if change and "excluded" in change.after and participant.standing.study.status != "closed":
        jobs.add(db, participant.study.id, "posterior", reason=f"after a change: {asked.action}")


def replace_token(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, reason: str
) -> str:
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        participant.settings.check_not_erased()
        participant.standing.study.check_open()
        staff_actions.log(db, actor, "replace_token", study.id, participant_id, reason)
        return issue_token(db, participant.key)
