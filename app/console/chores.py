"""A chore is a change that staff make: a page says what it will do, and asks for a reason."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from fastapi import Response

from app.console.rendering import redirect
from app.console.visits import StudyVisit
from app.service.access.callers import Permission
from app.trial.errors import Conflict, Invalid
from app.web.statuses import status_of

Subject = TypeVar("Subject")


class Field(NamedTuple):
    label: str
    name: str
    value: object = None
    type: str = "text"  # of the input; or "lines" or "tick"
    required: bool = False
    hint: str = ""
    choices: Sequence[str] = ()


class Preview(NamedTuple):
    changes: list[str]
    doubts: list[str]


@dataclass(frozen=True)
class Chore(Generic[Subject]):
    label: str
    permission: Permission
    consequence: str
    run: Callable[[StudyVisit, Subject], Response | None]  # None leads back to the subject's page
    offered: Callable[[Subject], bool]
    fields: Callable[[StudyVisit, Subject], list[Field]] = lambda _visit, _subject: []
    # Where the consequence depends on what was typed, it is shown before anything changes.
    preview: Callable[[StudyVisit, Subject], Preview] | None = None
    is_grave: bool = False


def on_offer(
    chores: Mapping[str, Chore[Subject]], visit: StudyVisit, subject: Subject
) -> dict[str, Chore[Subject]]:
    role = visit.caller.role
    return {n: c for n, c in chores.items() if role in c.permission.value and c.offered(subject)}


def attend(
    chore: Chore[Subject], visit: StudyVisit, subject: Subject, title: str, back: str, section: str
) -> Response:
    """Show its form, its preview or its refusal; or do it."""
    page = {"chore": chore, "title": title, "back": back, "section": section}
    typed, status, error = None, 200, None
    if visit.request.method == "POST":
        typed = visit.form.fields
        try:
            if chore.preview and not typed.keys() & {"confirmed", "revise"}:
                preview = chore.preview(visit, subject)
                if not preview.changes:
                    raise Invalid("invalid_input", "nothing would change")
                return visit.page("preview.html", 200, **page, preview=preview, typed=typed)
            if "revise" not in typed:
                return chore.run(visit, subject) or redirect(f"{back}?done=true")
        except (Invalid, Conflict) as refusal:
            status, error = status_of(refusal)[0], refusal.detail
    fields = chore.fields(visit, subject)
    if typed is not None:
        fields = [field._replace(value=typed.get(field.name)) for field in fields]
    reason = (typed or {}).get("reason", "")
    return visit.page("chore.html", status, **page, fields=fields, reason=reason, error=error)
