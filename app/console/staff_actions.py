"""The changes that staff make. For each, a page says what it will do, and asks for a reason."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from fastapi import Response

from app.console.rendering import redirect
from app.console.visits import StudyVisit
from app.service.access.callers import Permission
from app.trial.errors import Conflict, Invalid
from app.web.statuses import status_of

Subject = TypeVar("Subject")  # what an action changes: a study or a participant


class Field(NamedTuple):
    """One input of a form. The templates' `field` macro takes these values in this order."""

    label: str
    name: str
    value: object = None
    type: str = "text"  # of the input; or "lines" or "tick"
    required: bool = False
    hint: str = ""
    choices: Sequence[str] = ()


class Preview(NamedTuple):
    """What an action would change, in phrases, and any warnings about that."""

    changes: list[str]
    doubts: list[str]


@dataclass(frozen=True)
class StaffAction(Generic[Subject]):
    """A change that staff can make to a study or a participant, with its form."""

    label: str
    permission: Permission
    consequence: str  # tells staff what will happen
    # Makes the change, and returns the page to show. None leads back to the subject's page.
    run: Callable[[StudyVisit, Subject], Response | None]
    offered: Callable[[Subject], bool]  # whether the subject's page links to this action
    fields: Callable[[StudyVisit, Subject], list[Field]] = lambda _visit, _subject: []
    # Where the consequence depends on what was typed, it is shown before anything changes.
    preview: Callable[[StudyVisit, Subject], Preview] | None = None
    is_grave: bool = False  # its button is shown as dangerous


def offered_actions(
    actions: Mapping[str, StaffAction[Subject]], visit: StudyVisit, subject: Subject
) -> dict[str, StaffAction[Subject]]:
    """Return the actions that the visitor's role allows, and that suit the subject as it is."""
    return {
        name: action
        for name, action in actions.items()
        if visit.caller.role in action.permission.value and action.offered(subject)
    }


def handle_action(
    action: StaffAction[Subject],
    visit: StudyVisit,
    subject: Subject,
    title: str,
    back: str,
    section: str,
) -> Response:
    """Show an action's form or, once that is posted, preview the change or make it.

    A refused form comes back filled in. `back` is the address of the subject's page, and `section`
    is the part of the console's menu that it belongs to.
    """
    page = {"staff_action": action, "title": title, "back": back, "section": section}
    typed = None
    status = 200
    error = None
    if visit.request.method == "POST":
        typed = visit.form.fields
        try:
            if action.preview and not typed.keys() & {"confirmed", "revise"}:
                preview = action.preview(visit, subject)
                if not preview.changes:
                    raise Invalid("invalid_input", "nothing would change")
                return visit.page("preview.html", 200, **page, preview=preview, typed=typed)
            if "revise" not in typed:
                return action.run(visit, subject) or redirect(f"{back}?done=true")
        except (Invalid, Conflict) as refusal:
            status, _ = status_of(refusal)
            error = refusal.detail
    fields = action.fields(visit, subject)
    if typed is not None:
        fields = [field._replace(value=typed.get(field.name)) for field in fields]
    reason = (typed or {}).get("reason", "")
    return visit.page(
        "staff_action.html", status, **page, fields=fields, reason=reason, error=error
    )
