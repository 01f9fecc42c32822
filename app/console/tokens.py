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
    origin = f"{visit.request.url.scheme}://{visit.request.url.netloc}"
    service = origin + address(visit.request).removesuffix(PREFIX)
    parts = {"service": service, "study": visit.study.id, "participant": participant_id}
    # After the #, so that no server is sent the token, and none logs it.
    link = f"{origin}{visit.url('phone')}#{urlencode(parts | {'token': token}, quote_via=quote)}"
    context = {"participant_id": participant_id, "token": token, "enrolled": enrolled, "arm": arm}
    codes = {"link_code": _qr_code(link), "token_code": _qr_code(token)}
    return visit.page("token.html", 200, **context, **codes, onboarding_link=link, service=service)


def _qr_code(text: str) -> Markup | None:
    """None if it is too long for one, as only the longest ids in other scripts make it."""
    try:
        return Markup(segno.make(text, micro=False).svg_inline(omitsize=True, light="#fff"))
    except segno.DataOverflowError:
        return None
