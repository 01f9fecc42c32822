"""Where an onboarding link leads. In a rehearsal, that is a page which acts as the phone."""

from contextlib import suppress

from fastapi import APIRouter, Request, Response

from app.console.rendering import render
from app.console.visits import STUDY
from app.trial.errors import NotFound
from app.trial.fields import Identifier
from app.web.lanes import runtime_of

router = APIRouter()


@router.get(STUDY + "/phone")
def phone_page(request: Request, study: Identifier) -> Response:
    """Show a rehearsal's stand-in phone. For any other study, tell the visitor to use the app.

    It needs no sign-in, since the page holds nothing: its script uses the token in the link.
    """
    with suppress(NotFound):
        if runtime_of(request).study(study, version=1).simulated:
            page = render(request, "phone.html")
            page.headers["Content-Security-Policy"] += "; script-src 'self'; connect-src 'self'"
            return page
    detail = "this link is for the study's app: open it there, or scan its code with the app"
    return render(request, "error.html", 404, title="Use the app", detail=detail)
