"""The board's report as one printable page, which needs nothing else."""

from fastapi.responses import HTMLResponse

from app import __version__
from app.service.results.board import BoardReport
from app.web.result_parts import RESULT_PARTS
from app.web.templating import templates_of

_TEMPLATES = templates_of("app.web")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def board_page(report: BoardReport) -> str:
    """Render the report as a self-contained HTML page."""
    return _TEMPLATES.get_template("board.html").render(
        report._asdict(), is_by_arm=report.is_by_arm, shared=RESULT_PARTS, version=__version__
    )


def board_response(report: BoardReport) -> HTMLResponse:
    """Return the report's page, with headers that forbid scripts, framing and caching."""
    return HTMLResponse(board_page(report), headers=_HEADERS)
