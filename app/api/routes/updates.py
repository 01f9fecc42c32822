"""Routes for policies, the updates that make them, and a rehearsal's clock."""

from typing import Annotated
from urllib.parse import quote

from fastapi import Path, Query, Request, Response
from pydantic import Field

from app.api import examples
from app.api.dependencies import STUDY, SerialId, ServiceSettings, keyed_router
from app.api.paging import BySerial, Listing, listing
from app.api.roles import Auditor, Staff
from app.service.learning import due, lookups
from app.service.learning.lookups import Policy
from app.service.studies import clock
from app.service.studies.answers import ClockReading
from app.store.learning.jobs import Job
from app.trial.fields import Input, Instant, OptionalReason, Prose
from app.trial.schedule.nights import UpdateKind

router = keyed_router("updates")

Version = Annotated[
    str, Path(pattern="^(latest|[0-9]{1,9})$", openapi_examples={"example": {"value": "latest"}})
]
_WHOSE = "Whose model; by default the protocol's `learning_component`."
Component = Annotated[str | None, Query(description=_WHOSE)]


class NewUpdate(Input):
    """Which kind of update to run, and why."""

    kind: UpdateKind
    reason: Prose
    component: str | None = Field(default=None, description=_WHOSE)


class NewTime(Input):
    """The time to move a simulated study's clock to."""

    now: Instant
    reason: OptionalReason = None


@router.get(STUDY + "/policies/{version}")
def get_policy(call: Auditor, version: Version, component: Component = None) -> Policy:
    """For an auditor: one version of a model's policy, or the `latest`. Version 0 is the prior."""
    number = None if version == "latest" else int(version)
    return lookups.get_policy(call.runtime, call.study.learner_named(component), number)


@router.post(STUDY + "/updates", status_code=202)
def request_update(
    call: Staff, new: Annotated[NewUpdate, examples.UPDATE], request: Request, response: Response
) -> Job:
    """For staff: queue an update of one model's policy.

    Poll the job at `Location`. A hyperparameter update renews the posterior too.
    """
    job = due.request_update(*call.acting, new.kind, new.reason, new.component)
    request.app.state.scheduler.wake(job)
    study_path = request.scope["root_path"] + STUDY.format(study=quote(call.study.id))
    response.headers["Location"] = f"{study_path}/jobs/{job.id}"
    return job


@router.post(STUDY + "/clock")
def advance_clock(
    call: Staff, settings: ServiceSettings, new: Annotated[NewTime, examples.CLOCK]
) -> ClockReading:
    """For staff: move a simulated study's clock forward.

    The answer comes once the updates then due have finished. Where the service keeps the time, it
    first makes each point and sends each text on the way, at its own moment.
    """
    clock.advance_clock(*call.acting, settings, new.now, new.reason)
    version = lookups.get_policy(call.runtime, call.study.learner_named(None), None).version
    return ClockReading(now=new.now, policy_version=version)


@router.get(STUDY + "/jobs")
def list_jobs(call: Auditor, page: BySerial, component: Component = None) -> Listing[Job]:
    """For an auditor: one model's updates, oldest first."""
    return listing(lookups.list_jobs(call.runtime, call.study, component, page))


@router.get(STUDY + "/jobs/{job_id}")
def get_job(call: Auditor, job_id: SerialId) -> Job:
    """For an auditor: one update of any model, with its status and result."""
    return lookups.get_job(call.runtime, call.study, job_id)
