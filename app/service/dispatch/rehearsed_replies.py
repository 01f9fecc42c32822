"""Replies that staff give in a participant's place, which only a rehearsal takes."""

from uuid import uuid4

from app.service.access.callers import Caller, Permission
from app.service.access.senders import Sender
from app.service.dispatch.replies import NewReply, Reply, take_reply
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.errors import Conflict
from app.trial.fields import parse


def sender_in_rehearsal(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str
) -> Sender:
    """Return the actor as one who may send what this participant would. Refuse a live trial."""
    if not study.simulated:
        raise Conflict("clock_is_live", "in a live trial, only the participant replies")
    caller = Caller(actor, "backend", study.id, None, runtime.limits.keys)
    return Sender(None, "", ParticipantKey(study.id, participant_id), Permission.REPORT, caller)


def reply_as(runtime: Runtime, actor: Actor, study: Study, participant_id: str, text: str) -> Reply:
    """Take a reply as this participant's, at the time on the rehearsal's clock."""
    new = parse(NewReply, {"id": uuid4().hex, "text": text})
    sender = sender_in_rehearsal(runtime, actor, study, participant_id)
    return take_reply(runtime, sender, new).record
