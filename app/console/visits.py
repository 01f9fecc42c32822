"""Who is visiting, whether they may, and whether their form is really theirs."""

import hmac
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request, Response
from starlette.datastructures import UploadFile
from starlette.types import Message

from app.console.rendering import address, render
from app.service.access.callers import Caller, Forbidden, Permission, authorise
from app.service.access.sign_ins import signed_in
from app.service.monitoring.counts import RunInBackground
from app.service.monitoring.overview import PageFilter
from app.service.runtime import Runtime, Study
from app.service.studies.lookups import study_status
from app.store.audit.staff_actions import Actor
from app.trial.errors import Invalid
from app.trial.fields import Identifier, Prose, parse_value
from app.web.bodies import MAX_BODY_BYTES, read_body
from app.web.lanes import in_lane, runtime_of

SESSION_COOKIE = "rebandit_session"
_MAX_FIELDS = 10_000  # the design form has one for each key of each arm, component and state
STUDY = "/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"


@dataclass(frozen=True)
class Form:
    """A form that a browser has posted."""

    fields: dict[str, str]  # trimmed, and without the blank ones
    file: bytes | None = None  # None if none was chosen

    def reason(self, name: str = "reason") -> str:
        """Return the reason that was typed in this field, or refuse the form if it has none."""
        if name not in self.fields:
            raise Invalid("invalid_input", f"{name}: required")
        return parse_value(Prose, self.fields[name], name)

    def optional_reason(self) -> str | None:
        """Return the reason that was typed, or None if the field is blank."""
        return self.reason() if "reason" in self.fields else None

    def group(self, prefix: str) -> dict[str, str]:
        """Return the fields whose names start with the prefix, under the rest of their names."""
        return {
            name.removeprefix(prefix): value
            for name, value in self.fields.items()
            if name.startswith(prefix)
        }

    def only(self, *names: str) -> dict[str, str]:
        """Return those of the named fields that were filled in."""
        return {name: self.fields[name] for name in names if name in self.fields}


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

    def page(self, template: str, status: int = 200, **context: object) -> Response:
        """Render a template as the response to this visit."""
        return render(self.request, template, status, **context)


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


def csrf_token(cookie: str) -> str:
    """Return the token that a form must carry, to prove that it came with this cookie."""
    return hmac.digest(cookie.encode(), b"form", "sha256").hex()


async def read_form(request: Request, cookie: str, limit: int = MAX_BODY_BYTES) -> Form:
    """Read a posted form of up to `limit` bytes. Refuse it if it may be another site's forgery."""
    body = await read_body(request, limit)

    async def replay() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(request.scope, replay).form(
        max_files=1, max_fields=_MAX_FIELDS, max_part_size=limit
    ) as sent:
        fields = {
            name: value.strip()
            for name, value in sent.items()
            if isinstance(value, str) and value.strip()
        }
        upload = sent.get("file")
        file = await upload.read() if isinstance(upload, UploadFile) and upload.filename else None
    has_token = hmac.compare_digest(
        fields.get("csrf", "").encode(errors="replace"), csrf_token(cookie).encode()
    )
    is_cross_origin = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if not (cookie and has_token) or is_cross_origin:
        raise Forbidden("forbidden", "this form is out of date: go back, reload, and try again")
    return Form(fields, file)


async def _admit(request: Request, permission: Permission, form_limit: int) -> Visit:
    """Identify the visitor by their cookie, check their permission, and read any posted form.

    It also leaves in `request.state.page` what every template shows of the visitor.
    """
    runtime = runtime_of(request)
    cookie = request.cookies.get(SESSION_COOKIE, "")
    caller = await in_lane(request, signed_in, runtime, cookie)
    request.state.caller = caller
    may = {candidate.name.lower(): caller.role in candidate.value for candidate in Permission}
    request.state.page = {"visitor": caller, "csrf": csrf_token(cookie), "may": may}
    authorise(caller, permission, request.path_params.get("study"), None)
    form = await read_form(request, cookie, form_limit) if request.method == "POST" else Form({})
    return Visit(request, runtime, caller, form)


def _outside_studies(permission: Permission, form_limit: int = MAX_BODY_BYTES) -> Any:
    """Return a dependency that admits those with this permission to a page outside any study."""

    async def admit(request: Request) -> Visit:
        return await _admit(request, permission, form_limit)

    return Depends(admit)


def in_study(permission: Permission, form_limit: int = MAX_BODY_BYTES) -> Any:
    """Return a dependency that admits those with this permission to the study in the path."""

    async def admit(request: Request) -> StudyVisit:
        visit = await _admit(request, permission, form_limit)
        study_id = parse_value(Identifier, request.path_params["study"], "study")
        study = await in_lane(request, visit.runtime.study, study_id)
        study_visit = StudyVisit(**vars(visit), study=study)
        status = await in_lane(request, study_status, visit.runtime, study)
        request.state.page |= {"study": study, "url": study_visit.url, "study_status": status}
        return study_visit

    return Depends(admit)


# A route's `visit` has one of these types, which says what permission the route needs.
SignedIn = Annotated[Visit, _outside_studies(Permission.FOLLOW)]
AnyAdmin = Annotated[Visit, _outside_studies(Permission.ADMINISTER, 4 * MAX_BODY_BYTES)]
Follower = Annotated[StudyVisit, in_study(Permission.FOLLOW)]
Coordinator = Annotated[StudyVisit, in_study(Permission.COORDINATE)]
Reader = Annotated[StudyVisit, in_study(Permission.READ)]
Staff = Annotated[StudyVisit, in_study(Permission.MANAGE)]
Admin = Annotated[StudyVisit, in_study(Permission.ADMINISTER)]
