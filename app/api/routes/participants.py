from typing import Annotated

from app.api import examples, schemas
from app.api.dependencies import (
    PARTICIPANT,
    STUDY,
    Amender,
    Coordinator,
    Enroller,
    Follower,
    ParticipantId,
    StatusReader,
    StudyAdmin,
    StudyCall,
    Why,
    keyed_router,
)
from app.api.paging import ByName, listing
from app.service.participants import changes, enrolment, erasure, lookups
from app.service.participants.amending import Amend
from app.service.participants.enrolment import NewParticipant

router = keyed_router("participants")


@router.post(STUDY + "/participants", status_code=201, response_model=schemas.EnrolledParticipant)
def enrol(call: Enroller, new: Annotated[NewParticipant, examples.PARTICIPANT]) -> object:
    """For staff or a backend. The token reaches this participant alone, and is shown once."""
    return enrolment.enrol(call.runtime, call.actor, call.study, new)


@router.get(STUDY + "/participants", response_model=schemas.Listing[schemas.Participant])
def list_participants(call: Follower, page: ByName) -> object:
    """For an auditor or a coordinator."""
    return listing(lookups.list_participants(call.runtime, call.study, page))


@router.get(PARTICIPANT, response_model=schemas.DescribedParticipant)
def get_participant(call: Follower, participant: ParticipantId) -> object:
    """For an auditor or a coordinator."""
    return lookups.describe_participant(call.runtime, call.study, participant)


@router.get(PARTICIPANT + "/status", response_model=schemas.ParticipantStatus)
def get_status(call: StatusReader, participant: ParticipantId) -> object:
    """For that participant, a backend or an auditor: where they stand, as after a reinstall."""
    return lookups.get_status(call.runtime, call.study, participant)


@router.post(PARTICIPANT + "/amend", response_model=schemas.ChangedParticipant)
def amend(
    call: Amender, participant: ParticipantId, asked: Annotated[Amend, examples.MOVE]
) -> object:
    """For staff or a backend. That participant may set the time zone and the times."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/pause", response_model=schemas.Participant)
def pause(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Pause, examples.PAUSE]
) -> object:
    """For staff or a backend. Reports are still taken; every point is unavailable."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/resume", response_model=schemas.Participant)
def resume(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Resume, examples.REASON]
) -> object:
    """For staff or a backend."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/withdraw", response_model=schemas.Participant)
def withdraw(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Withdraw, examples.REASON]
) -> object:
    """For staff or a backend. Nothing new is taken; what is recorded stays, and is learned from."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/reinstate", response_model=schemas.Participant)
def reinstate(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Reinstate, examples.REASON],
) -> object:
    """For staff: undo a withdrawal. Someone who was paused is paused again."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/exclude", response_model=schemas.Participant)
def exclude(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Exclude, examples.REASON],
) -> object:
    """For staff. They still get decisions, but learning, exports and rates leave them out."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/include", response_model=schemas.Participant)
def include(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Include, examples.REASON],
) -> object:
    """For staff: undo an exclusion."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/token")
def replace_token(call: Enroller, participant: ParticipantId, why: Why) -> schemas.Token:
    """For staff or a backend. The old token stops working at once."""
    token = changes.replace_token(call.runtime, call.actor, call.study, participant, why.reason)
    return schemas.Token(token=token)


@router.post(PARTICIPANT + "/erase", response_model=schemas.ErasedParticipant)
def erase(
    call: StudyAdmin, participant: ParticipantId, asked: Annotated[erasure.Erase, examples.ERASURE]
) -> object:
    """For an admin, and final: exclude and withdraw them, and delete their records."""
    return erasure.erase(call.runtime, call.actor, call.study, participant, asked)


def _change(call: StudyCall, participant: str, asked: changes.ParticipantChange) -> object:
    return changes.change_participant(call.runtime, call.actor, call.study, participant, asked)
