"""Pages, and the headers that every page carries."""

from urllib.parse import quote

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.web.templating import templates_of

PREFIX = "/console"

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


_TEMPLATES = templates_of("app.console")


def address(request: Request, *segments: object) -> str:
    """Return a path in the console, under whatever prefix a proxy serves it."""
    return "/".join(
        [request.scope["root_path"], *(quote(str(segment), safe="") for segment in segments)]
    )


def render(request: Request, template: str, status: int = 200, **context: object) -> Response:
    """Render a template with this context, and with what is known of the visitor and the study."""
    common = {"visitor": None, "study": None, "error": None, "prefix": address(request)}
    common |= getattr(request.state, "page", {})
    html = _TEMPLATES.get_template(template).render(common | context)
    return HTMLResponse(html, status, _HEADERS)


def redirect(url: str) -> Response:
    """Send the browser on to another page, which it fetches with GET."""
    return RedirectResponse(url, 303, _HEADERS)


def refreshing(page: Response, is_waiting: bool) -> Response:
    """Return the page, set to load itself again if it is waiting for work in the background."""
    if is_waiting:
        page.headers["Refresh"] = "2"
    return page
