from typing import Annotated

from app.api import examples
from app.api.dependencies import PARTICIPANT, STUDY, ParticipantId, Why, keyed_router
from app.api.paging import ByName, Listing, listing
from app.api.roles import (
    Amender,
    Coordinator,
    Enroller,
    Follower,
    StatusReader,
    StudyAdmin,
    StudyCall,
)
from app.service.participants import answers, changes, enrolment, erasure, lookups
from app.service.participants.amending import Amend
from app.service.participants.enrolment import NewParticipant

router = keyed_router("participants")


@router.post(STUDY + "/participants", status_code=201)
def enrol(
    call: Enroller, new: Annotated[NewParticipant, examples.PARTICIPANT]
) -> answers.EnrolledParticipant:
    """For staff or a backend. The token reaches this participant alone, and is shown once."""
    return enrolment.enrol(call.runtime, call.actor, call.study, new)


@router.get(STUDY + "/participants")
def list_participants(call: Follower, page: ByName) -> Listing[answers.Participant]:
    """For an auditor or a coordinator."""
    return listing(lookups.list_participants(call.runtime, call.study, page))


@router.get(PARTICIPANT)
def get_participant(call: Follower, participant: ParticipantId) -> answers.DescribedParticipant:
    """For an auditor or a coordinator."""
    return lookups.describe_participant(call.runtime, call.study, participant)


@router.get(PARTICIPANT + "/status")
def get_status(call: StatusReader, participant: ParticipantId) -> answers.ParticipantStatus:
    """For that participant, a backend or an auditor: where they stand, as after a reinstall."""
    return lookups.get_status(call.runtime, call.study, participant)


@router.post(PARTICIPANT + "/amend")
def amend(
    call: Amender, participant: ParticipantId, asked: Annotated[Amend, examples.MOVE]
) -> answers.ChangedParticipant:
    """For staff or a backend. That participant may set the time zone and the times."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/pause")
def pause(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Pause, examples.PAUSE]
) -> answers.Participant:
    """For staff or a backend. Reports are still taken; every point is unavailable."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/resume")
def resume(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Resume, examples.REASON]
) -> answers.Participant:
    """For staff or a backend."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/withdraw")
def withdraw(
    call: Enroller, participant: ParticipantId, asked: Annotated[changes.Withdraw, examples.REASON]
) -> answers.Participant:
    """For staff or a backend. Nothing new is taken; what is recorded stays, and is learned from."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/reinstate")
def reinstate(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Reinstate, examples.REASON],
) -> answers.Participant:
    """For staff: undo a withdrawal. Someone who was paused is paused again."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/exclude")
def exclude(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Exclude, examples.REASON],
) -> answers.Participant:
    """For staff. They still get decisions, but learning, exports and rates leave them out."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/include")
def include(
    call: Coordinator,
    participant: ParticipantId,
    asked: Annotated[changes.Include, examples.REASON],
) -> answers.Participant:
    """For staff: undo an exclusion."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/token")
def replace_token(call: Enroller, participant: ParticipantId, why: Why) -> answers.Token:
    """For staff or a backend. The old token stops working at once."""
    token = changes.replace_token(call.runtime, call.actor, call.study, participant, why.reason)
    return answers.Token(token=token)


@router.post(PARTICIPANT + "/erase")
def erase(
    call: StudyAdmin, participant: ParticipantId, asked: Annotated[erasure.Erase, examples.ERASURE]
) -> answers.ErasedParticipant:
    """For an admin, and final: exclude and withdraw them, and delete their records."""
    return erasure.erase(call.runtime, call.actor, call.study, participant, asked)


def _change(
    call: StudyCall, participant: str, asked: changes.ParticipantChange
) -> answers.ChangedParticipant:
    return changes.change_participant(call.runtime, call.actor, call.study, participant, asked)
