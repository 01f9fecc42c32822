"""Design a protocol in a form. It writes a file, and only that file goes on to the review."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from markupsafe import Markup, escape

from app.console.protocol_form import Node, as_toml, form_of, keys_in
from app.console.starting_points import starting_points
from app.console.visits import AnyAdmin
from app.trial.errors import Invalid, NotFound
from app.trial.protocol.describing import keys_by_topic
from app.trial.protocol.new import check_protocol
from app.web.downloads import attachment

router = APIRouter()

# The other keys are folded away, unless they are set.
_ALWAYS_SHOWN = (
    "days", "times_of_day", "reward", "state", "timezone", "policy", "max_messages_per_day",
    "baseline", "advantage",
)  # fmt: skip


@router.get("/new-study/design")
def design_page(visit: AnyAdmin, start: str = "yes-or-no") -> Response:
    """Show the design form, filled in from the example protocol `start`."""
    if start not in starting_points():
        raise NotFound("not_found", "there is no such template")
    return _page(visit, tomllib.loads(starting_points()[start].text))


@router.post("/new-study/design")
def update_design(visit: AnyAdmin) -> Response:
    """Show the posted design again with its file and any problem, or download the file."""
    keys = keys_in(visit.form.fields)
    if "download" in visit.form.fields:
        return PlainTextResponse(as_toml(keys), headers=attachment("protocol.toml"))
    return _page(visit, keys)


def _page(visit: AnyAdmin, keys: Mapping[str, Any]) -> Response:
    """Render the form for these keys by topic, with their TOML and any reason to refuse them."""
    error = None
    try:
        check_protocol(dict(keys))
    except Invalid as refusal:
        error = refusal.detail
    nodes = form_of(keys)
    topics: dict[str | None, tuple[list[Node], list[Node]]] = {}
    for name, key in keys_by_topic():
        shown, folded = topics.setdefault(key.topic, ([], []))
        if name in _ALWAYS_SHOWN or nodes[name].is_set:
            shown.append(nodes[name])
        else:
            folded.append(nodes[name])
    page = {"topics": topics, "toml": as_toml(keys), "hint": _hint, "error": error}
    return visit.page("design.html", 422 if error else 200, **page)


def _hint(meaning: str) -> Markup:
    """Convert a key's meaning from the manual's Markdown to HTML, without its links."""
    text = str(escape(re.sub(r"\[(.*?)\]\(.*?\)", r"\1", meaning)))
    return Markup(re.sub(r"`(.*?)`", r"<code>\1</code>", text))
