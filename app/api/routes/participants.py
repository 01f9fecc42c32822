"""Routes that enrol, read, change and erase participants."""

from typing import Annotated, Any

from fastapi import Path

from app.api import examples, roles
from app.api.dependencies import PARTICIPANT, STUDY, ParticipantId, ReasonBody, keyed_router
from app.api.paging import ByName, Listing, listing
from app.service.participants import (
    answers,
    changes,
    contacts,
    enrolment,
    erasure,
    lookups,
    opting,
    stage_draws,
)
from app.service.participants.amending import Amend
from app.service.participants.enrolment import NewParticipant
from app.trial.fields import Input, Label, OptionalReason

router = keyed_router("participants")


@router.post(STUDY + "/participants", status_code=201)
def enrol(
    call: roles.Enroller, new: Annotated[NewParticipant, examples.PARTICIPANT]
) -> answers.EnrolledParticipant:
    """For staff or a backend: enrol a participant.

    The token reaches this participant alone, and is shown once.
    """
    return enrolment.enrol(*call.acting, new)


@router.get(STUDY + "/participants")
def list_participants(call: roles.Lister, page: ByName) -> Listing[answers.Participant]:
    """For an auditor, a coordinator or a backend: the study's participants, by id."""
    return listing(lookups.list_participants(*call.acting, page))


@router.get(PARTICIPANT)
def get_participant(
    call: roles.Follower, participant: ParticipantId
) -> answers.DescribedParticipant:
    """For an auditor or a coordinator: one participant's details."""
    return lookups.describe_participant(*call.acting, participant)


@router.get(PARTICIPANT + "/status")
def get_status(call: roles.StatusReader, participant: ParticipantId) -> answers.ParticipantStatus:
    """For that participant, a backend or an auditor: where they stand, as after a reinstall."""
    return lookups.get_status(*call.acting, participant)


@router.get(PARTICIPANT + "/contact")
def get_contact(call: roles.Enroller, participant: ParticipantId) -> contacts.ContactDetails:
    """For staff or a backend, and never an auditor: a participant's phone number and name."""
    return contacts.get_contact(call.runtime, call.study, participant)


@router.post(PARTICIPANT + "/amend")
def amend(
    call: roles.Amender, participant: ParticipantId, change: Annotated[Amend, examples.MOVE]
) -> answers.ChangedParticipant:
    """For staff or a backend: change a participant's settings or contact details.

    That participant may set the time zone and the times.
    """
    return _apply_change(call, participant, change)


@router.post(PARTICIPANT + "/pause")
def pause(
    call: roles.Enroller,
    participant: ParticipantId,
    change: Annotated[changes.Pause, examples.PAUSE],
) -> answers.Participant:
    """For staff or a backend: pause a participant.

    Reports are still taken; every point is unavailable.
    """
    return _apply_change(call, participant, change)


@router.post(PARTICIPANT + "/withdraw")
def withdraw(
    call: roles.Enroller,
    participant: ParticipantId,
    change: Annotated[changes.Withdraw, examples.REASON],
) -> answers.Participant:
    """For staff or a backend: withdraw a participant.

    They get no more decisions; what is recorded is still learned from.
    """
    return _apply_change(call, participant, change)


@router.post(PARTICIPANT + "/opt-out")
def opt_out(
    call: roles.Amender,
    participant: ParticipantId,
    wish: Annotated[opting.OptOut | None, examples.REASON] = None,
) -> answers.Participant:
    """For that participant, staff or a backend: they want no more messages or questions.

    Reports and outcomes are still taken; every point is unavailable.
    """
    return opting.opt(*call.acting, participant, wish or opting.OptOut())


@router.post(PARTICIPANT + "/opt-in")
def opt_in(
    call: roles.Amender,
    participant: ParticipantId,
    wish: Annotated[opting.OptIn | None, examples.REASON] = None,
) -> answers.Participant:
    """For that participant, staff or a backend: end an opt-out. Any pause goes on."""
    return opting.opt(*call.acting, participant, wish or opting.OptIn())


def _add_change_route(kind: Any, role: Any, description: str) -> None:
    """Add the route for a kind of change that takes nothing but its reason."""

    @router.post(f"{PARTICIPANT}/{kind.action}", name=kind.action, description=description)
    def route(
        call: role, participant: ParticipantId, change: Annotated[kind, examples.REASON]
    ) -> answers.Participant:
        """Apply the change to the participant. /docs shows `description` instead of this."""
        return _apply_change(call, participant, change)


_REINSTATE = "For staff: undo a withdrawal. Someone who was paused is paused again."
_EXCLUDE = (
    "For staff: exclude a participant. They still get decisions, but learning, exports and rates "
    "leave them out."
)
_add_change_route(changes.Resume, roles.Enroller, "For staff or a backend: end a pause.")
_add_change_route(changes.Reinstate, roles.Coordinator, _REINSTATE)
_add_change_route(changes.Exclude, roles.Coordinator, _EXCLUDE)
_add_change_route(changes.Include, roles.Coordinator, "For staff: undo an exclusion.")


class StageRequest(Input):
    """A request to draw a participant's arm in a stage."""

    reason: OptionalReason = None


@router.post(PARTICIPANT + "/stages/{stage}")
def ask_for_stage(
    call: roles.Enroller,
    participant: ParticipantId,
    stage: Annotated[Label, Path(openapi_examples=examples.only(examples.STAGE))],
    request: Annotated[StageRequest | None, examples.REASON] = None,
) -> answers.Participant:
    """For staff or a backend: draw the participant's arm in a stage that has no `day`.

    It is safe to repeat. Blinded staff are not told whether the participant qualified.
    """
    reason = request.reason if request else None
    return stage_draws.ask_for_stage(*call.acting, participant, stage, reason)


@router.post(PARTICIPANT + "/token")
def replace_token(
    call: roles.Enroller, participant: ParticipantId, why: ReasonBody
) -> answers.Token:
    """For staff or a backend: give the participant a new token. The old one stops at once."""
    token = changes.replace_token(*call.acting, participant, why.reason)
    return answers.Token(token=token)


@router.post(PARTICIPANT + "/erase")
def erase(
    call: roles.StudyAdmin,
    participant: ParticipantId,
    confirmation: Annotated[erasure.Erase, examples.ERASURE],
) -> answers.ErasedParticipant:
    """For an admin, and final: exclude and withdraw them, and delete their records."""
    return erasure.erase(*call.acting, participant, confirmation)


def _apply_change(
    call: roles.StudyCall, participant: str, change: changes.ParticipantChange
) -> answers.ChangedParticipant:
    """Make the change in the caller's name, and return the participant as they now are."""
    return changes.change_participant(*call.acting, participant, change)
