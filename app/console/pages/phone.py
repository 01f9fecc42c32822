"""Where an onboarding link leads. In a rehearsal, that is a page which acts as the phone."""

from contextlib import suppress

from fastapi import APIRouter, Request, Response

from app.console.rendering import render
from app.console.visits import SESSION_COOKIE, STUDY
from app.service.access.callers import Unauthenticated
from app.service.access.sign_ins import signed_in
from app.trial.errors import NotFound
from app.trial.fields import Identifier
from app.web.lanes import runtime_of

router = APIRouter()


@router.get(STUDY + "/phone")
def phone_page(request: Request, study: Identifier, app: bool = False) -> Response:
    """Show a rehearsal's stand-in phone. For any other study, tell the visitor to use the app.

    It needs no sign-in, since the page holds nothing: its script uses the token in the link. It
    shows decisions, so blinded staff do not get it, nor do their links, which set `app`.
    """
    with suppress(NotFound):
        first_version = runtime_of(request).study(study, version=1)
        if first_version.simulated and not (app or _is_blinded(request)):
            protocol = first_version.protocol
            page = render(
                request, "phone.html", has_app=protocol.has_app, has_texts=protocol.dispatched
            )
            page.headers["Content-Security-Policy"] += "; script-src 'self'; connect-src 'self'"
            return page
    detail = "this link is for the study's app: open it there, or scan its code with the app"
    return render(request, "error.html", 404, title="Use the app", detail=detail)


def _is_blinded(request: Request) -> bool:
    """Return whether the browser is signed in as one of the blinded staff."""
    cookie = request.cookies.get(SESSION_COOKIE, "")
    try:
        return signed_in(runtime_of(request), cookie).actor.is_blinded
    except Unauthenticated:
        return False
