"""Let staff mark a reply in the inbox as handled."""

from sqlalchemy import Connection

from app.service.dispatch.conversation import InboxReply
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.dispatch import replies
from app.store.monitoring import incidents
from app.trial.dispatch.meanings import FOR_STAFF
from app.trial.errors import NotFound

_KIND = "unmatched_reply"


def mark_handled(
    runtime: Runtime, actor: Actor, study: Study, reply_id: int, reason: str | None
) -> InboxReply:
    """Mark a reply as handled, log that, and return it. A repeat changes nothing.

    With the last of a sender's replies, the incidents that told of them are resolved too.
    """
    with runtime.requests.begin() as db:
        reply = replies.find_for_staff(db, study.id, reply_id)
        if reply is None:
            raise NotFound("reply_not_found", f"the inbox has no reply {reply_id}")
        # Locked first, so that a reply which comes meanwhile is either seen or gets a new incident.
        unresolved = incidents.lock_unresolved(db, study.id, _KIND, reply.participant_id)
        if handled := replies.mark_handled(db, reply_id, actor.name):
            reply = handled
            if not replies.any_unhandled(db, study.id, reply.participant_id):
                _resolve(db, actor, study, unresolved)
            staff_actions.log(db, actor, "handle_reply", study.id, f"reply {reply_id}", reason)
    return InboxReply.of(reply, detail=FOR_STAFF[reply.meaning])


def _resolve(db: Connection, actor: Actor, study: Study, incident_ids: list[int]) -> None:
    """End and resolve these incidents, so that the sender's next reply alerts staff again."""
    incidents.end(db, study.id, _KIND, incident_ids)
    for incident_id in incident_ids:
        note = "handled in the inbox"
        incidents.handle(db, incident_id, status="resolved", handled_by=actor.name, note=note)
