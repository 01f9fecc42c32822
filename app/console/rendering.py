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


def address(request: Request, *parts: object) -> str:
    """A path in the console, under whatever prefix a proxy serves it."""
    return "/".join([request.scope["root_path"], *(quote(str(part), safe="") for part in parts)])


def render(request: Request, template: str, status: int = 200, **context: object) -> Response:
    known = {"visitor": None, "study": None, "error": None, "prefix": address(request)}
    known |= getattr(request.state, "page", {})
    return HTMLResponse(_TEMPLATES.get_template(template).render(known | context), status, _HEADERS)


def redirect(url: str) -> Response:
    return RedirectResponse(url, 303, _HEADERS)


def refreshing(page: Response, is_waiting: bool) -> Response:
    """A page that waits for work in the background loads itself again."""
    if is_waiting:
        page.headers["Refresh"] = "2"
    return page
