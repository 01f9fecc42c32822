"""The page that shows a participant's token, this once."""

import segno
from fastapi import Response
from markupsafe import Markup

from app.console.visits import StudyVisit


def token_page(
    visit: StudyVisit, participant_id: str, token: str, enrolled: bool, arm: str | None = None
) -> Response:
    code = segno.make(token, micro=False).svg_inline(omitsize=True, light="#fff")
    context = {"participant_id": participant_id, "token": token, "enrolled": enrolled}
    return visit.page("token.html", 200, **context, arm=arm, qr_code=Markup(code))
