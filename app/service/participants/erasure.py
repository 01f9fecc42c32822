"""Erase a participant's data: the one change that deletes records."""

from pydantic import Field
from sqlalchemy import Connection

from app.postgres import scrubbing
from app.service.participants.answers import ErasedParticipant
from app.service.participants.changes import ChangeWithReason, NewSettings, record_change
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.lookups import read_participant
from app.service.runtime import Runtime, Study
from app.store import contacts, studies
from app.store.access import keys
from app.store.audit import digests, staff_actions
from app.store.audit.digests import FingerprintMark
from app.store.audit.staff_actions import Actor
from app.store.decisions import imports, traces
from app.store.dispatch import replies
from app.store.monitoring import incidents, kept_counts
from app.store.participants import ParticipantKey
from app.store.tables import metadata
from app.trial.errors import Invalid


class Erase(ChangeWithReason):
    """Delete a participant's data for good. They are also withdrawn and excluded."""

    action = "erase"
    confirm: str = Field(description="The participant's id again, since this cannot be undone.")

    def new_settings(self, db: Connection, participant: LockedParticipant) -> NewSettings:
        """Return an erased participant's settings, or refuse if `confirm` is not their id."""
        if self.confirm != participant.key.participant_id:
            raise Invalid("invalid_input", "confirm: must be the participant's id")
        return {"status": "withdrawn", "excluded": True, "erased": True, "accept_late_data": False}


def erase(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, request: Erase
) -> ErasedParticipant:
    """Delete a participant's records, and return how many went. A closed study allows it too."""
    key = ParticipantKey(study.id, participant_id)
    with runtime.jobs.begin() as db:
        participant = lock(runtime, db, key)
        new_settings = request.new_settings(db, participant)
        if not participant.settings.erased:
            unread = unread_replies(db, key)
            incidents.erase(db, *key)
            imports.erase(db, key)
            kept_counts.forget(db, study.id)
            keys.revoke_tokens(db, *key)
            if (contact := contacts.of(db, key)) and contact.phone:
                replies.forget_from(db, study.id, contact.phone)
            details: dict[str, object] = {"digests": _fingerprint_digests(db, key)}
            if unread:
                details["unread_replies"] = unread
            studies.lock_log(db, study.id)  # so that no update publishes before we have deleted
            record_change(
                db, actor, participant, request, new_settings, details | traces.summary(db, key)
            )
        *_, erasure = staff_actions.changes_to(db, study.id, [participant_id])
        erased = read_participant(db, study, participant_id, participant.now)
    logged = erasure.details or {}
    return ErasedParticipant.shown_to(
        actor, erased, deleted=logged["deleted"], unread_replies=logged.get("unread_replies", 0)
    )


def unread_replies(db: Connection, key: ParticipantKey) -> int:
    """Count the replies in the inbox that nobody has handled, and that an erasure deletes."""
    contact = contacts.of(db, key)
    return replies.count_unhandled(db, key, contact.phone if contact else None)


def finish_erasures(runtime: Runtime, actor: Actor, reason: str | None) -> list[str]:
    """Clear the server's files of all that was erased so far, and return what is still there."""
    remains = scrubbing.scrub(runtime.database_url, list(metadata.tables))
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, "finish_erasure", None, "in part" if remains else None, reason)
    return remains


def _fingerprint_digests(db: Connection, key: ParticipantKey) -> dict[str, str]:
    """Return the digest of the participant's records in each fingerprint so far, by its number.

    The log keeps them, so that those fingerprints verify without the records.
    """
    study_id, participant_id = key
    marks = map(FingerprintMark.of, staff_actions.entries_named(db, study_id, "fingerprint"))
    return {
        str(mark.number): digests.participant_digests(db, mark, [participant_id])[participant_id]
        for mark in marks
    }
