"""Pause, resume or withdraw a participant, or replace their token."""

from app.service.access.keys import issue_token
from app.service.participants.locking import lock
from app.service.runtime import Runtime, Study
from app.store import participants
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import Participant, Status

_ACTIONS = {"active": "resume", "paused": "pause", "withdrawn": "withdraw"}


def change_status(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, status: Status, reason: str
) -> Participant:
    """Withdrawal is final."""
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, study, participant_id)
        if status != "withdrawn":
            participant.check_not_withdrawn()
        staff_actions.log(db, actor, _ACTIONS[status], study.id, participant_id, reason)
        return participants.set_status(db, participant.key, status, participant.now)


def replace_token(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, reason: str
) -> str:
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, study, participant_id)
        staff_actions.log(db, actor, "replace_token", study.id, participant_id, reason)
        return issue_token(db, participant.key)
