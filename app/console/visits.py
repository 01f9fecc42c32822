"""Who is visiting, and whether they may."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request, Response

from app.console.forms import Form, check_token, csrf_token, read_form
from app.console.refilling import FormAgain, ReturnedForm
from app.console.rendering import address, render
from app.console.resubmission import claim_or_replay, mark_as_review
from app.service.access.callers import Caller, Permission, authorise
from app.service.access.sign_ins import signed_in
from app.service.monitoring.counts import RunInBackground
from app.service.monitoring.overview import PageFilter
from app.service.runtime import Runtime, Study
from app.service.studies.lookups import study_status
from app.settings import Settings
from app.store.audit.staff_actions import Actor
from app.trial.fields import Identifier, parse_value
from app.web.bodies import MAX_BODY_BYTES
from app.web.lanes import in_lane, runtime_of

SESSION_COOKIE = "rebandit_session"
MAX_DESIGN_BYTES = 4 * MAX_BODY_BYTES  # a form that holds a whole protocol
STUDY = "/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"


class Revised(Exception):
    """The visitor has pressed a review's button that leads back to the form."""


@dataclass(frozen=True)
class Visit:
    """A request from someone who is signed in and permitted, with any form that they posted."""

    request: Request
    runtime: Runtime
    caller: Caller
    form: Form

    @property
    def actor(self) -> Actor:
        """The visitor, as the staff log records them."""
        return self.caller.actor

    @property
    def returned(self) -> ReturnedForm | None:
        """The form that has come back to this page, if one has."""
        return getattr(self.request.state, "returned", None)

    @property
    def settings(self) -> Settings:
        """The settings that this worker was started with."""
        settings: Settings = self.request.app.state.settings
        return settings

    def form_again(self, form: Form, notice: str = "") -> Response:
        """Show the page that the posted form came from, filled in with these fields."""
        return FormAgain(self.request, ReturnedForm(form, notice=notice))

    def page(self, template: str, status: int = 200, **context: object) -> Response:
        """Render a template as the response to this visit."""
        return render(self.request, template, status, **context)

    def review(self, template: str, status: int = 200, **context: object) -> Response:
        """Render a page that shows what was sent, for the visitor to confirm. It is never kept."""
        mark_as_review(self.request)
        return self.page(template, status, **context)


@dataclass(frozen=True)
class StudyVisit(Visit):
    """A visit to one of a study's pages."""

    study: Study

    @property
    def acting(self) -> tuple[Runtime, Actor, Study]:
        """The runtime, actor and study, which a use case that is logged or blinded takes first."""
        return self.runtime, self.caller.actor, self.study

    @property
    def later(self) -> RunInBackground:
        """The function that has a slow count done in the background."""
        later: RunInBackground = self.request.app.state.scheduler.count_later
        return later

    def url(self, *parts: object) -> str:
        """Return the path of a page of this study, with each segment quoted."""
        return address(self.request, "studies", self.study.id, *parts)


def _read_filter(arm: str = "", component: str = "") -> PageFilter:
    """Read the query's `arm` and `component`, to which a page is narrowed. Blank means all."""
    return PageFilter(arm or None, component or None)


ArmAndComponentFilter = Annotated[PageFilter, Depends(_read_filter)]


async def _admit(
    request: Request, permission: Permission, form_limit: int, file_limit: int = 0
) -> Visit:
    """Identify the visitor by their cookie, check their permission, and read any posted form.

    It also leaves in `request.state` the form, and what every template shows of the visitor.
    """
    runtime = runtime_of(request)
    cookie = request.cookies.get(SESSION_COOKIE, "")
    caller = await in_lane(request, signed_in, runtime, cookie)
    request.state.caller = caller
    may = {candidate.name.lower(): caller.role in candidate.value for candidate in Permission}
    request.state.page = {"visitor": caller, "csrf": csrf_token(cookie), "may": may}
    authorise(caller, permission, request.path_params.get("study"), None)
    if request.method != "POST":
        return Visit(request, runtime, caller, Form({}))
    form = request.state.form = await read_form(request, form_limit, file_limit)
    check_token(form, cookie)
    if "revise" in form.fields:
        raise Revised
    return Visit(request, runtime, caller, form)


async def _only_once(visit: Visit, study_id: str | None) -> None:
    """Answer as before, if the visit's form has been sent before."""
    cookie = visit.request.cookies[SESSION_COOKIE]
    await claim_or_replay(visit.request, cookie, visit.form, study_id)


def _outside_studies(permission: Permission, form_limit: int = MAX_BODY_BYTES) -> Any:
    """Return a dependency that admits those with this permission to a page outside any study."""

    async def admit(request: Request) -> Visit:
        visit = await _admit(request, permission, form_limit)
        await _only_once(visit, None)
        return visit

    return Depends(admit)


def in_study(permission: Permission, form_limit: int = MAX_BODY_BYTES, file_limit: int = 0) -> Any:
    """Return a dependency that admits those with this permission to the study in the path."""

    async def admit(request: Request) -> StudyVisit:
        """Admit the visitor, load the study, and put it and its status in the page's context."""
        visit = await _admit(request, permission, form_limit, file_limit)
        study_id = parse_value(Identifier, request.path_params["study"], "study")
        study = await in_lane(request, visit.runtime.study, study_id)
        study_visit = StudyVisit(**vars(visit), study=study)
        status = await in_lane(request, study_status, visit.runtime, study)
        request.state.page |= {"study": study, "url": study_visit.url, "study_status": status}
        await _only_once(visit, study.id)
        return study_visit

    return Depends(admit)


# A route's `visit` has one of these types, which says what permission the route needs.
SignedIn = Annotated[Visit, _outside_studies(Permission.FOLLOW)]
AnyAdmin = Annotated[Visit, _outside_studies(Permission.ADMINISTER, MAX_DESIGN_BYTES)]
Follower = Annotated[StudyVisit, in_study(Permission.FOLLOW)]
Coordinator = Annotated[StudyVisit, in_study(Permission.COORDINATE)]
Reader = Annotated[StudyVisit, in_study(Permission.READ)]
Staff = Annotated[StudyVisit, in_study(Permission.MANAGE)]
Admin = Annotated[StudyVisit, in_study(Permission.ADMINISTER)]
