"""A participant's own wish to get no more messages or questions, and its end."""

from typing import ClassVar

from sqlalchemy import Connection

from app.service.participants.answers import Participant
from app.service.participants.changes import NewSettings, ParticipantChange, make_change
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.lookups import read_participant
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.fields import OptionalReason


class Opting(ParticipantChange):
    """A participant's choice of whether to get messages and questions."""

    opts_out: ClassVar[bool]
    reason: OptionalReason = None

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return the setting that holds the choice. Any pause or withdrawal stays as it is."""
        return {"opted_out": self.opts_out}


class OptOut(Opting):
    """Stop a participant's messages and questions at their wish. Outcomes are still taken."""

    action = "opt_out"
    opts_out = True


class OptIn(Opting):
    """End a participant's opt-out, at their wish."""

    action = "opt_in"
    opts_out = False


def set_opted_out(
    runtime: Runtime,
    db: Connection,
    actor: Actor,
    participant: LockedParticipant,
    opted_out: bool,
    reason: str | None,
) -> bool:
    """Opt a participant out or in, within the caller's transaction; return whether that was new.

    It is recorded in a closed study and after a withdrawal too, since either can be undone. A
    change takes the staff log's lock, so record incidents first, and it outdates `participant`.
    """
    if participant.settings.erased or participant.settings.opted_out == opted_out:
        return False
    request = OptOut(reason=reason) if opted_out else OptIn(reason=reason)
    make_change(runtime, db, actor, participant, request, request.new_settings(db, participant))
    return True


def opt(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, request: Opting
) -> Participant:
    """Record a participant's choice, and return them as they now are. A repeat records nothing."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        participant.settings.check_not_erased()
        set_opted_out(runtime, db, actor, participant, request.opts_out, request.reason)
        row = read_participant(db, participant.study, participant_id, participant.now)
    return Participant.shown_to(actor, row)
