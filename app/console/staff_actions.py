"""The changes that staff make. For each, a page says what it will do, and asks for a reason."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from fastapi import Response

from app.console.rendering import redirect
from app.console.visits import StudyVisit
from app.service.access.callers import Permission
from app.service.audit.staff_log import LogWatch
from app.trial.dispatch.listing import Wording
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

Subject = TypeVar("Subject")  # what an action changes: a study or a participant

PAUSED_TEXTS = (
    "Waiting texts and questions whose time comes meanwhile are dropped for good: resuming does "
    "not send them. One that is already being sent still goes, and replies are still taken."
)


class Field(NamedTuple):
    """One input of a form. The templates' `field` macro takes these values in this order."""

    label: str
    name: str
    value: object = None
    type: str = "text"  # of the input; or "lines" or "tick"
    required: bool = False
    hint: str = ""
    choices: Sequence[str] = ()

    @property
    def text(self) -> str:
        """The value as the input shows it."""
        return "" if self.value is None else str(self.value)


class Preview(NamedTuple):
    """What an action would change, in phrases, and any warnings about that."""

    changes: list[str]
    doubts: list[str]
    texts: Sequence[Wording] = ()  # those that are new or changed
    questions: Sequence[Wording] = ()

    @property
    def digest(self) -> str:
        """A short text that differs whenever the changes do."""
        return hashlib.sha256(json.dumps(self.changes).encode()).hexdigest()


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
    # In place of `fields`: it renders the form's page, with the context that such pages share.
    form_page: Callable[[StudyVisit, Mapping[str, Any]], Response] | None = None
    changes_only: bool = False  # the fields show current values, and untouched ones must stay
    # Where the consequence depends on what was typed, it is shown before anything changes.
    preview: Callable[[StudyVisit, Subject], Preview] | None = None
    is_grave: bool = False  # its button is shown as dangerous
    with_app: str = ""  # a further consequence where phones ask for decisions
    with_dispatch: str = ""  # and one where the service sends the texts
    doubts: Callable[[StudyVisit, Subject], list[str]] = lambda _visit, _subject: []

    def consequence_in(self, protocol: Protocol) -> str:
        """Say what will happen in a study with this protocol."""
        sentences = [
            self.consequence,
            self.with_app if protocol.has_app else "",
            self.with_dispatch if protocol.dispatched else "",
        ]
        return " ".join(filter(None, sentences))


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

    `back` is the address of the subject's page, and `section` is the part of the console's menu
    that it belongs to.
    """
    page = {"staff_action": action, "title": title, "back": back, "section": section}
    if visit.request.method == "GET":
        if action.form_page:
            return action.form_page(visit, page)
        fields, doubts = action.fields(visit, subject), action.doubts(visit, subject)
        return visit.page("staff_action.html", 200, **page, fields=fields, doubts=doubts)
    if action.preview:
        preview = action.preview(visit, subject)
        if not preview.changes:
            raise Invalid("invalid_input", "nothing would change")
        typed = visit.form.fields
        is_confirmed = "confirmed" in typed
        # The review is shown anew if somebody's change has made it untrue.
        if not is_confirmed or typed.get("reviewed", preview.digest) != preview.digest:
            carried = {name: value for name, value in typed.items() if name != "confirmed"}
            carried["reviewed"] = preview.digest
            review = {"preview": preview, "typed": carried, "is_renewed": is_confirmed}
            return visit.review("preview.html", 409 if is_confirmed else 200, **page, **review)
    log = LogWatch.start(visit.runtime, visit.actor)
    if response := action.run(visit, subject):
        return response
    return redirect(f"{back}?{'done' if log.has_new_entry() else 'unchanged'}=true")
