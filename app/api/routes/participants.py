from typing import Annotated

from app.api import examples, schemas
from app.api.dependencies import (
    PARTICIPANT,
    STUDY,
    Auditor,
    Enroller,
    ParticipantId,
    Staff,
    keyed_router,
)
from app.api.paging import ByName, listing
from app.service.participants import changes, enrolment, lookups
from app.service.participants.enrolment import NewParticipant
from app.store.participants import Status
from app.trial.fields import Input, Prose

router = keyed_router("participants")


class Reason(Input):
    reason: Prose


Why = Annotated[Reason, examples.REASON]


@router.post(STUDY + "/participants", status_code=201, response_model=schemas.EnrolledParticipant)
def enrol(call: Enroller, new: Annotated[NewParticipant, examples.PARTICIPANT]) -> object:
    """For staff or a backend. The token reaches this participant alone, and is shown once."""
    return enrolment.enrol(call.runtime, call.actor, call.study, new)


@router.get(STUDY + "/participants", response_model=schemas.Listing[schemas.Participant])
def list_participants(call: Auditor, page: ByName) -> object:
    """For an auditor."""
    return listing(lookups.list_participants(call.runtime, call.study, page))


@router.get(PARTICIPANT, response_model=schemas.Participant)
def get_participant(call: Auditor, participant: ParticipantId) -> object:
    """For an auditor."""
    return lookups.get_participant(call.runtime, call.study, participant)


@router.post(PARTICIPANT + "/pause", response_model=schemas.Participant)
def pause(call: Staff, participant: ParticipantId, why: Why) -> object:
    """For staff. Reports are still taken; every decision is "no message", at probability 0."""
    return _change_status(call, participant, "paused", why)


@router.post(PARTICIPANT + "/resume", response_model=schemas.Participant)
def resume(call: Staff, participant: ParticipantId, why: Why) -> object:
    """For staff."""
    return _change_status(call, participant, "active", why)


@router.post(PARTICIPANT + "/withdraw", response_model=schemas.Participant)
def withdraw(call: Staff, participant: ParticipantId, why: Why) -> object:
    """For staff, and final. Nothing new is taken; what is recorded stays, and is learned from."""
    return _change_status(call, participant, "withdrawn", why)


@router.post(PARTICIPANT + "/token")
def replace_token(call: Staff, participant: ParticipantId, why: Why) -> schemas.Token:
    """For staff. The old token stops working at once."""
    token = changes.replace_token(call.runtime, call.actor, call.study, participant, why.reason)
    return schemas.Token(token=token)


def _change_status(call: Staff, participant: str, status: Status, why: Reason) -> object:
    return changes.change_status(
        call.runtime, call.actor, call.study, participant, status, why.reason
    )
