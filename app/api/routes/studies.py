"""Routes that create, read, stop, close and amend studies."""

from typing import Annotated

from fastapi import Path, Request, Response

from app.api import examples
from app.api.dependencies import STUDY, ReasonBody, keyed_router, repeatable, stored_answer
from app.api.paging import ByIndex, ByName, Listing, listing
from app.api.roles import Admin, AnyFollower, Auditor, Follower, Staff, StudyAdmin, StudyCall
from app.service.studies import amendments, changes, creation, lookups
from app.service.studies.answers import (
    AmendedProtocol,
    ClosedStudy,
    CreatedStudy,
    ProtocolVersion,
    Study,
)
from app.web.lanes import in_lane

router = keyed_router("studies")


@router.post("/v1/studies", status_code=201)
def create_study(call: Admin, new: Annotated[creation.NewStudy, examples.STUDY]) -> CreatedStudy:
    """For an admin: create a study. After this, only a recorded amendment changes its protocol."""
    study = creation.create_study(call.runtime, call.caller.actor, new)
    described = lookups.describe_study(call.runtime, call.caller.actor, study, with_seed=True)
    return CreatedStudy.of(described, notes=new.notes())


@router.get("/v1/studies")
def list_studies(call: AnyFollower, page: ByName) -> Listing[Study]:
    """For an auditor or a coordinator: the studies that the key reaches."""
    caller = call.caller
    return listing(lookups.list_studies(call.runtime, caller.actor, caller.study_id, page))


@router.get(STUDY)
def get_study(call: Follower) -> Study:
    """For an auditor: the study and its protocol.

    Only an admin sees the seed, and a coordinator only the protocol's timing.
    """
    return lookups.describe_study(*call.acting, call.caller.role == "admin")


@router.post(STUDY + "/pause")
async def pause_study(call: Staff, why: ReasonBody, request: Request) -> Study:
    """For staff: stop all messages. Once it is answered, no instance randomises a point."""
    return await in_lane(request, _apply_change, call, "pause", why.reason)


@router.post(STUDY + "/resume")
def resume_study(call: Staff, why: ReasonBody) -> Study:
    """For staff: let messages be sent again. Participants who were paused singly stay paused."""
    return _apply_change(call, "resume", why.reason)


@router.post(STUDY + "/close")
def close_study(call: StudyAdmin, why: ReasonBody) -> ClosedStudy:
    """For an admin: close the study.

    Nothing more is recorded or scheduled. The answer comes after a last update.
    """
    fingerprint = changes.close_study(*call.acting, why.reason)
    described = lookups.describe_study(*call.acting)
    return ClosedStudy.of(described, fingerprint=fingerprint)


@router.post(STUDY + "/reopen")
def reopen_study(call: StudyAdmin, why: ReasonBody) -> Study:
    """For an admin: reopen a closed study. A study that was paused is paused again."""
    return _apply_change(call, "reopen", why.reason)


@router.post(STUDY + "/amendments", **repeatable(AmendedProtocol))
def amend_protocol(
    call: StudyAdmin,
    new: Annotated[amendments.NewAmendment, examples.AMENDMENT],
    response: Response,
) -> AmendedProtocol:
    """For an admin: amend the protocol.

    The new version holds from the next request on, and alters no stored record.
    """
    return stored_answer(response, amendments.amend_protocol(*call.acting, new))


@router.get(STUDY + "/amendments")
def list_amendments(call: Auditor, page: ByIndex) -> Listing[ProtocolVersion]:
    """For an auditor: each version of the protocol, with the amendment that made it."""
    return listing(amendments.list_amendments(call.runtime, call.study, page))


@router.get(STUDY + "/protocols/{version}")
def get_protocol_version(
    call: Auditor, version: Annotated[int, Path(ge=0, openapi_examples=examples.only(1))]
) -> ProtocolVersion:
    """For an auditor: one version of the protocol. The study was created with version 1."""
    return amendments.get_protocol_version(call.runtime, call.study, version)


def _apply_change(call: StudyCall, change: changes.StudyChange, reason: str) -> Study:
    """Change the study's status in the caller's name, and return the study as it now is."""
    changes.change_study(*call.acting, change, reason)
    return lookups.describe_study(*call.acting)
