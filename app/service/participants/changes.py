"""Change a participant. Each kind of change says what it wants, and one function makes it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator
from sqlalchemy import Connection

from app.service.access.callers import Forbidden
from app.service.access.keys import issue_token
from app.service.participants.enrolment import check_settings
from app.service.participants.locking import Locked, lock
from app.service.participants.lookups import read_participant
from app.service.runtime import Runtime, Study
from app.store import attributes
from app.store.attributes import StoredAttributes
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs
from app.store.participants import ParticipantKey
from app.trial.changes import ParticipantSettings, change_to
from app.trial.enrolment_notes import calendar_notes
from app.trial.errors import Conflict, Invalid
from app.trial.fields import ClockTime, Date, Input, Prose, TimeZone
from app.trial.ranges import check_attributes
from app.trial.seals import as_jsonb

Wanted = dict[str, Any]

_ACTIVE = {"status": "active", "paused_until": None}
_TOKEN_MAY_SET = {"timezone", "notification_times"}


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


class Amend(ParticipantChange):
    """What is left out stays as it is. Null clears a consent date or the times."""

    action = "amend"
    start_date: Date | None = Field(default=None, description="Only while nothing is recorded.")
    timezone: TimeZone | None = Field(default=None, description="Each day keeps its date.")
    consent_start_date: Date | None = None
    consent_end_date: Date | None = None
    notification_times: dict[str, ClockTime] | None = None
    attributes: dict[str, float] = Field(default_factory=dict, description="Those to replace.")
    reason: Prose | None = Field(default=None, description="Only a token may leave it out.")

    @property
    def given(self) -> Wanted:
        return self.model_dump(exclude_unset=True, exclude={"reason"})

    @model_validator(mode="after")
    def _sets_something(self) -> Self:
        if not self.given:
            raise ValueError(
                "give start_date, timezone, consent_start_date, consent_end_date, "
                "notification_times or attributes"
            )
        for name in ("start_date", "timezone"):
            if self.given.get(name, "") is None:
                raise ValueError(f"{name}: must not be null")
        return self

    def check_allowed(self, actor: Actor) -> None:
        if not actor.is_participant:
            if self.reason is None:
                raise Invalid("invalid_input", "reason: required")
        elif others := sorted(self.given.keys() - _TOKEN_MAY_SET):
            raise Forbidden("forbidden", f"a participant's token may not set {', '.join(others)}")

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        settings = self._settings(participant)
        if (
            participant.standing.last_reported
            and settings.start_date != participant.settings.start_date
        ):
            raise Conflict("already_started", "start_date: points are recorded, so it must stay")
        check_settings(db, participant.study, settings)
        wanted = {name: getattr(settings, name) for name in self.given.keys() - {"attributes"}}
        if self._attributes(participant) != (participant.standing.attributes or {}):
            check_attributes(participant.study.protocol, self._attributes(participant))
            wanted["attributes_version"] = settings.attributes_version + 1
        return wanted

    def store(self, db: Connection, participant: Locked, wanted: Wanted) -> None:
        if version := wanted.get("attributes_version"):
            values, position = self._attributes(participant), participant.standing.log_position
            row = StoredAttributes(*participant.key, version, values, position)
            attributes.add(db, participant.study.seed, [row])

    def notes(self, participant: Locked) -> list[str]:
        study, calendar = participant.study, self._settings(participant).calendar
        if not any(name.endswith("_date") for name in self.given):
            return []
        return calendar_notes(calendar(study.protocol), study.starts_at, participant.now)

    def _settings(self, participant: Locked) -> ParticipantSettings:
        given = {name: value for name, value in self.given.items() if name != "attributes"}
        return replace(participant.settings, **given)

    def _attributes(self, participant: Locked) -> dict[str, float]:
        return {**(participant.standing.attributes or {}), **as_jsonb(self.attributes)}


class Pause(Justified):
    action = "pause"
    until: Date | None = Field(default=None, description="The local date on which messages resume.")

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        participant.settings.check_not_withdrawn()
        wanted: Wanted = {"status": "paused", "paused_until": self.until}
        paused = replace(participant.settings, **wanted)
        if paused != participant.settings and paused.as_of(participant.now).status != "paused":
            raise Invalid("invalid_input", "until: must be after the participant's date today")
        return wanted


class Resume(Justified):
    action = "resume"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        participant.settings.check_not_withdrawn()
        return _ACTIVE


class Withdraw(Justified):
    action = "withdraw"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"status": "withdrawn"}


class Reinstate(Justified):
    action = "reinstate"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        """A pause that the withdrawal interrupted goes on."""
        participant.settings.check_not_erased()
        if participant.settings.status != "withdrawn":
            return {}
        was_paused = staff_actions.last_of(db, *participant.key, "pause", "resume") == "pause"
        paused = replace(participant.settings, status="paused").as_of(participant.now)
        return {"status": "paused"} if was_paused and paused.status == "paused" else _ACTIVE


class Exclude(Justified):
    action = "exclude"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"excluded": True}


class Include(Justified):
    action = "include"

    def wanted(self, db: Connection, participant: Locked) -> Wanted:
        return {"excluded": False}


def change_participant(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, asked: ParticipantChange
) -> dict[str, Any]:
    """Returns the participant afterwards, with `notes`. A repeat changes and records nothing."""
    asked.check_allowed(actor)
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        wanted = asked.wanted(db, participant)
        if change_to(participant.settings, wanted, participant.now):
            participant.standing.study.check_open()
            if actor.is_participant:
                participant.settings.check_not_withdrawn()
            record_change(db, actor, participant, asked, wanted)
        changed = read_participant(db, participant.key, participant.now)
    return vars(changed) | {"notes": asked.notes(participant)}


def record_change(
    db: Connection,
    actor: Actor,
    participant: Locked,
    asked: ParticipantChange,
    wanted: Wanted,
    details: Mapping[str, Any] | None = None,
) -> None:
    participant.settings.check_not_erased()
    change = change_to(participant.settings, wanted, participant.now)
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
