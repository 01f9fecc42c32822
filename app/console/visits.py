"""Who is visiting, whether they may, and whether their form is really theirs."""

import hmac
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import Depends, Request
from fastapi.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.types import Message

from app.console.rendering import PREFIX
from app.service.access.callers import Caller, Forbidden, Permission, authorise
from app.service.access.sign_ins import signed_in
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor
from app.trial.fields import Identifier, parse_value
from app.web.bodies import MAX_BODY_BYTES, read_body

SESSION_COOKIE = "rebandit_session"
STUDY = "/studies/{study}"
PARTICIPANT = STUDY + "/participants/{participant}"


@dataclass(frozen=True)
class Form:
    fields: dict[str, str]  # trimmed, and without the blank ones
    file: bytes = b""

    def only(self, *names: str) -> dict[str, str]:
        return {name: self.fields[name] for name in names if name in self.fields}


@dataclass(frozen=True)
class Visit:
    request: Request
    runtime: Runtime
    caller: Caller
    form: Form

    @property
    def actor(self) -> Actor:
        return self.caller.actor


@dataclass(frozen=True)
class StudyVisit(Visit):
    study: Study

    def url(self, *parts: object) -> str:
        return "/".join(
            [PREFIX, "studies", *(quote(str(p), safe="") for p in (self.study.id, *parts))]
        )


def csrf_token(cookie: str) -> str:
    return hmac.digest(cookie.encode(), b"form", "sha256").hex()


async def read_form(request: Request, cookie: str, limit: int = MAX_BODY_BYTES) -> Form:
    body = await read_body(request, limit)

    async def replay() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(request.scope, replay).form(
        max_files=1, max_fields=30, max_part_size=limit
    ) as sent:
        fields = {k: v.strip() for k, v in sent.items() if isinstance(v, str) and v.strip()}
        file = await upload.read() if isinstance(upload := sent.get("file"), UploadFile) else b""
    proven = hmac.compare_digest(
        fields.get("csrf", "").encode(errors="replace"), csrf_token(cookie).encode()
    )
    elsewhere = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if not (cookie and proven) or elsewhere:
        raise Forbidden("forbidden", "this form is out of date: go back, reload, and try again")
    return Form(fields, file)


async def _admit(request: Request, permission: Permission, form_limit: int) -> Visit:
    runtime, cookie = request.app.state.runtime, request.cookies.get(SESSION_COOKIE, "")
    caller = await run_in_threadpool(signed_in, runtime, cookie)
    request.state.caller = caller
    request.state.page = {"visitor": caller, "csrf": csrf_token(cookie)}
    authorise(caller, permission, request.path_params.get("study"), None)
    form = await read_form(request, cookie, form_limit) if request.method == "POST" else Form({})
    return Visit(request, runtime, caller, form)


async def _anywhere(request: Request) -> Visit:
    return await _admit(request, Permission.READ, MAX_BODY_BYTES)


def in_study(permission: Permission, form_limit: int = MAX_BODY_BYTES) -> Any:
    async def admit(request: Request) -> StudyVisit:
        visit = await _admit(request, permission, form_limit)
        study_id = parse_value(Identifier, request.path_params["study"], "study")
        study = await run_in_threadpool(visit.runtime.study, study_id)
        here = StudyVisit(**vars(visit), study=study)
        may_manage = visit.caller.role in Permission.MANAGE.value
        request.state.page |= {"study": study, "url": here.url, "may_manage": may_manage}
        return here

    return Depends(admit)


SignedIn = Annotated[Visit, Depends(_anywhere)]
Reader = Annotated[StudyVisit, in_study(Permission.READ)]
Staff = Annotated[StudyVisit, in_study(Permission.MANAGE)]
Admin = Annotated[StudyVisit, in_study(Permission.ADMINISTER)]
