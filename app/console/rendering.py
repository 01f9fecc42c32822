"""Pages, and the headers that every page carries."""

from urllib.parse import quote

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.console.forms import BOOKKEEPING
from app.console.refilling import PageForms
from app.web.templating import templates_of

PREFIX = "/console"

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
# The browser may keep these forms and reviews, so that its Back button returns to what was typed.
# It keeps no other page, since those show results, reports or secrets.
_KEPT_FOR_BACK = {
    "new_study.html", "design.html", "new_study_preview.html", "staff_action.html", "amend.html",
    "preview.html", "enrol.html", "enrol_doubts.html", "roster.html", "roster_problems.html",
}  # fmt: skip

_TEMPLATES = templates_of("app.console")
_TEMPLATES.globals["bookkeeping"] = BOOKKEEPING


def address(request: Request, *segments: object) -> str:
    """Return a path in the console, under whatever prefix a proxy serves it."""
    return "/".join(
        [request.scope["root_path"], *(quote(str(segment), safe="") for segment in segments)]
    )


def render(request: Request, template: str, status: int = 200, **context: object) -> Response:
    """Render a template with this context, and with what is known of the visitor and the study."""
    forms = PageForms(request)
    common: dict[str, object] = {
        "visitor": None,
        "study": None,
        "prefix": address(request),
        "forms": forms,
        "error": forms.error,
        "unchanged": "unchanged" in request.query_params,
    }
    common |= getattr(request.state, "page", {})
    html = _TEMPLATES.get_template(template).render(common | context)
    caching = {"Cache-Control": "private, no-cache"} if template in _KEPT_FOR_BACK else {}
    return HTMLResponse(html, status, _HEADERS | caching)


def redirect(url: str) -> Response:
    """Send the browser on to another page, which it fetches with GET."""
    return RedirectResponse(url, 303, _HEADERS)


def refreshing(page: Response, is_waiting: bool) -> Response:
    """Return the page, set to load itself again if it is waiting for work in the background."""
    if is_waiting:
        page.headers["Refresh"] = "2"
    return page
