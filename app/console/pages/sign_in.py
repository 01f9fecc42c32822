"""Sign in to the console with a key, and sign out."""

import secrets

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.console.rendering import address, redirect, render
from app.console.visits import SESSION_COOKIE, SignedIn, csrf_token, read_form
from app.service.access import sign_ins
from app.service.access.callers import Forbidden, Unauthenticated
from app.web.bodies import address_of

router = APIRouter()

_FORM_COOKIE = "rebandit_sign_in"  # so that another site cannot sign a visitor in as itself


@router.get("/sign-in")
def sign_in_page(request: Request) -> Response:
    """Show the form that asks for a key."""
    return _page(request, 200, None)


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    """Start a session for the key in the form and set its cookie, or show why not."""
    form = await read_form(request, request.cookies.get(_FORM_COOKIE, ""))
    try:
        key = form.fields.get("key", "blank")
        secret = await run_in_threadpool(
            sign_ins.sign_in, request.app.state.runtime, key, address_of(request)
        )
    except (Unauthenticated, Forbidden) as refusal:
        return _page(request, 401 if isinstance(refusal, Unauthenticated) else 403, refusal.detail)
    return _with_cookie(request, redirect(address(request, "")), SESSION_COOKIE, secret)


@router.post("/sign-out")
def sign_out(visit: SignedIn) -> Response:
    """End the visitor's session, and delete its cookie."""
    sign_ins.sign_out(visit.runtime, visit.request.cookies[SESSION_COOKIE])
    response = redirect(address(visit.request, "sign-in"))
    response.delete_cookie(SESSION_COOKIE, path=address(visit.request))
    return response


def _page(request: Request, status: int, error: str | None) -> Response:
    """Render the sign-in form, with the cookie that its CSRF token is made from."""
    cookie = request.cookies.get(_FORM_COOKIE, "")
    cookie = cookie if cookie.isascii() and cookie.isalnum() else secrets.token_hex(16)
    page = render(request, "sign_in.html", status, csrf=csrf_token(cookie), error=error)
    return _with_cookie(request, page, _FORM_COOKIE, cookie)


def _with_cookie(request: Request, response: Response, name: str, value: str) -> Response:
    """Return the response with a cookie that only the console gets, and no script can read."""
    secure = request.url.scheme == "https"
    response.set_cookie(
        name, value, path=address(request), secure=secure, httponly=True, samesite="strict"
    )
    return response
