"""Sign in to the console with a key, return to what one was doing, and sign out."""

import base64
import secrets
from contextlib import suppress
from typing import Annotated
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import TypeAdapter

from app.console import forms
from app.console.forms import Form, check_token, csrf_token, read_form
from app.console.refilling import is_page, page_of
from app.console.rendering import address, redirect, render
from app.console.visits import MAX_DESIGN_BYTES, SESSION_COOKIE, SignedIn
from app.service.access import sign_ins
from app.service.access.callers import Forbidden, Unauthenticated
from app.service.access.submissions import Slot
from app.trial.errors import NotFound, Refusal
from app.web.bodies import address_of
from app.web.statuses import status_of

router = APIRouter()

_FORM_COOKIE = "rebandit_sign_in"  # so that another site cannot sign a visitor in as itself
_PACKED = TypeAdapter(tuple[dict[str, str], str | None])
_UNSENT = b"the form that was sent while signed out"


@router.get("/sign-in")
def sign_in_page(request: Request, then: Annotated[str, Query(max_length=4_000)] = "") -> Response:
    """Show the form that asks for a key. `then` is the page to go to afterwards."""
    return _page(request, 200, {"then": then})


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    """Start a session for the key in the form and go back to where the visitor was, or refuse."""
    runtime = request.app.state.runtime
    form = await read_form(request, 2 * MAX_DESIGN_BYTES)
    try:
        check_token(form, request.cookies.get(_FORM_COOKIE, ""))
        key = form.fields.get("key", "blank")
        secret = await run_in_threadpool(sign_ins.sign_in, runtime, key, address_of(request))
    except (Unauthenticated, Forbidden) as refusal:
        return _page(request, status_of(refusal)[0], form.only("then", "unsent"), refusal.detail)
    page = form.fields.get("then", "/")
    if unsent := form.fields.get("unsent"):
        # A redirect follows, so that no page in the browser's history would send the key again.
        slot = Slot(runtime, secret, _UNSENT)
        await run_in_threadpool(slot.claim)
        await run_in_threadpool(slot.fill, unsent.encode(errors="replace"))
        page = "/unsent"
    destination = address(request) + (page if is_page(request, page) else "/")
    return _with_cookie(request, redirect(destination), SESSION_COOKIE, secret)


async def ask_to_sign_in(request: Request, _refusal: Unauthenticated) -> Response:
    """Answer a request from someone who is not signed in, and hold on to any form that it has."""
    sign_in_address = address(request, "sign-in")
    if request.method == "GET":
        page = page_of(request)
        return redirect(sign_in_address + ("" if page == "/" else "?" + urlencode({"then": page})))
    with suppress(Refusal):  # too large, or from another site
        form = await read_form(request, MAX_DESIGN_BYTES)
        if forms.PAGE in form.fields:
            return _page(request, 401, {"unsent": _packed(form)})
    return redirect(sign_in_address)


@router.get("/unsent")
def unsent_form(visit: SignedIn) -> Response:
    """Show the form that the visitor had sent while signed out, for them to send again."""
    slot = Slot(visit.runtime, visit.request.cookies[SESSION_COOKIE], _UNSENT)
    form = _unpacked(slot.read() or b"")
    if form and form.may_identify_someone:
        slot.release()  # or it would outlive an erasure
    page = form.fields.get(forms.PAGE, "") if form else ""
    if form is None or visit.returned or not is_page(visit.request, page):
        raise NotFound("not_found", "no form is waiting to be sent")
    notice = "You had been signed out, so nothing was done. Check the form, and send it again."
    return visit.form_again(form, notice)


def _packed(form: Form) -> str:
    """Write a form as one text, which a hidden field can hold."""
    file = None if form.file is None else base64.urlsafe_b64encode(form.file).decode()
    return base64.urlsafe_b64encode(_PACKED.dump_json((form.fields, file))).decode()


def _unpacked(packed: bytes) -> Form | None:
    """Read what `_packed` wrote, or return None if it is damaged."""
    try:
        fields, file = _PACKED.validate_json(base64.urlsafe_b64decode(packed))
        return Form(fields, None if file is None else base64.urlsafe_b64decode(file))
    except ValueError:
        return None


@router.post("/sign-out")
def sign_out(visit: SignedIn) -> Response:
    """End the visitor's session, and delete its cookie."""
    sign_ins.sign_out(visit.runtime, visit.request.cookies[SESSION_COOKIE])
    response = redirect(address(visit.request, "sign-in"))
    response.delete_cookie(SESSION_COOKIE, path=address(visit.request))
    response.headers["Clear-Site-Data"] = '"cache"'  # the forms that were kept for Back
    return response


def _page(
    request: Request, status: int, carried: dict[str, str], error: str | None = None
) -> Response:
    """Render the sign-in form, with the cookie that its CSRF token is made from.

    `carried` are its hidden fields, which say where to go afterwards.
    """
    cookie = request.cookies.get(_FORM_COOKIE, "")
    cookie = cookie if cookie.isascii() and cookie.isalnum() else secrets.token_hex(16)
    page = render(
        request, "sign_in.html", status, csrf=csrf_token(cookie), error=error, carried=carried
    )
    return _with_cookie(request, page, _FORM_COOKIE, cookie)


def _with_cookie(request: Request, response: Response, name: str, value: str) -> Response:
    """Return the response with a cookie that only the console gets, and no script can read."""
    secure = request.url.scheme == "https"
    response.set_cookie(
        name, value, path=address(request), secure=secure, httponly=True, samesite="strict"
    )
    return response
