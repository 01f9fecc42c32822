from typing import Annotated, Any

from app.api import examples, roles
from app.api.dependencies import PARTICIPANT, STUDY, ParticipantId, Why, keyed_router
from app.api.paging import ByName, Listing, listing
from app.service.participants import answers, changes, enrolment, erasure, lookups
from app.service.participants.amending import Amend
from app.service.participants.enrolment import NewParticipant

router = keyed_router("participants")


@router.post(STUDY + "/participants", status_code=201)
def enrol(
    call: roles.Enroller, new: Annotated[NewParticipant, examples.PARTICIPANT]
) -> answers.EnrolledParticipant:
    """For staff or a backend. The token reaches this participant alone, and is shown once."""
    return enrolment.enrol(*call.acting, new)


@router.get(STUDY + "/participants")
def list_participants(call: roles.Lister, page: ByName) -> Listing[answers.Participant]:
    """For an auditor, a coordinator or a backend."""
    return listing(lookups.list_participants(*call.acting, page))


@router.get(PARTICIPANT)
def get_participant(
    call: roles.Follower, participant: ParticipantId
) -> answers.DescribedParticipant:
    """For an auditor or a coordinator."""
    return lookups.describe_participant(*call.acting, participant)


@router.get(PARTICIPANT + "/status")
def get_status(call: roles.StatusReader, participant: ParticipantId) -> answers.ParticipantStatus:
    """For that participant, a backend or an auditor: where they stand, as after a reinstall."""
    return lookups.get_status(*call.acting, participant)


@router.post(PARTICIPANT + "/amend")
def amend(
    call: roles.Amender, participant: ParticipantId, asked: Annotated[Amend, examples.MOVE]
) -> answers.ChangedParticipant:
    """For staff or a backend. That participant may set the time zone and the times."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/pause")
def pause(
    call: roles.Enroller,
    participant: ParticipantId,
    asked: Annotated[changes.Pause, examples.PAUSE],
) -> answers.Participant:
    """For staff or a backend. Reports are still taken; every point is unavailable."""
    return _change(call, participant, asked)


@router.post(PARTICIPANT + "/withdraw")
def withdraw(
    call: roles.Enroller,
    participant: ParticipantId,
    asked: Annotated[changes.Withdraw, examples.REASON],
) -> answers.Participant:
    """For staff or a backend. No more decisions; what is recorded is still learned from."""
    return _change(call, participant, asked)


def _add_route(kind: Any, role: Any, description: str) -> None:
    """For a change that takes nothing but its reason."""

    @router.post(f"{PARTICIPANT}/{kind.action}", name=kind.action, description=description)
    def route(
        call: role, participant: ParticipantId, asked: Annotated[kind, examples.REASON]
    ) -> answers.Participant:
        return _change(call, participant, asked)


_REINSTATE = "For staff: undo a withdrawal. Someone who was paused is paused again."
_EXCLUDE = "For staff. They still get decisions, but learning, exports and rates leave them out."
_add_route(changes.Resume, roles.Enroller, "For staff or a backend.")
_add_route(changes.Reinstate, roles.Coordinator, _REINSTATE)
_add_route(changes.Exclude, roles.Coordinator, _EXCLUDE)
_add_route(changes.Include, roles.Coordinator, "For staff: undo an exclusion.")


@router.post(PARTICIPANT + "/token")
def replace_token(call: roles.Enroller, participant: ParticipantId, why: Why) -> answers.Token:
    """For staff or a backend. The old token stops working at once."""
    token = changes.replace_token(*call.acting, participant, why.reason)
    return answers.Token(token=token)


@router.post(PARTICIPANT + "/erase")
def erase(
    call: roles.StudyAdmin,
    participant: ParticipantId,
    asked: Annotated[erasure.Erase, examples.ERASURE],
) -> answers.ErasedParticipant:
    """For an admin, and final: exclude and withdraw them, and delete their records."""
    return erasure.erase(*call.acting, participant, asked)


def _change(
    call: roles.StudyCall, participant: str, asked: changes.ParticipantChange
) -> answers.ChangedParticipant:
    return changes.change_participant(*call.acting, participant, asked)
