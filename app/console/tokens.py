"""The page that shows a participant's token, this once."""

from urllib.parse import quote, urlencode

import segno
from fastapi import Response
from markupsafe import Markup

from app.console.rendering import PREFIX, address
from app.console.visits import StudyVisit


def token_page(
    visit: StudyVisit, participant_id: str, token: str, enrolled: bool, arm: str | None = None
) -> Response:
    """Show a new token, with its onboarding link and a QR code of each.

    `enrolled` is true after an enrolment, and false where the token replaces another.
    """
    origin = f"{visit.request.url.scheme}://{visit.request.url.netloc}"
    service = origin + address(visit.request).removesuffix(PREFIX)
    settings = {
        "service": service,
        "study": visit.study.id,
        "participant": participant_id,
        "token": token,
    }
    # A rehearsal's phone page shows the decisions, so blinded staff get a link that skips it.
    page = visit.url("phone") + (
        "?app=true" if visit.actor.is_blinded and visit.study.simulated else ""
    )
    # They go after the #, so that no server is sent the token, and none logs it.
    link = f"{origin}{page}#{urlencode(settings, quote_via=quote)}"
    return visit.page(
        "token.html",
        participant_id=participant_id,
        token=token,
        enrolled=enrolled,
        arm=arm,
        link_code=_qr_code(link),
        token_code=_qr_code(token),
        onboarding_link=link,
        service=service,
    )


def _qr_code(text: str) -> Markup | None:
    """Return the text's QR code as SVG, or None if the text is too long for one.

    Only the longest ids in other scripts make it so long.
    """
    try:
        return Markup(segno.make(text, micro=False).svg_inline(omitsize=True, light="#fff"))
    except segno.DataOverflowError:
        return None
