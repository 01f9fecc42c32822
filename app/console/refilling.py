"""Bring a posted form back to its page, filled in as it was typed.

This serves a refusal, a review's Edit button, and a form that was sent after the sign-in had
ended. No page needs code for it: the page is fetched anew, and the templates' macros put the typed
values, and any problems, into the form that was sent.
"""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote

from fastapi import Request, Response
from starlette.routing import Match
from starlette.types import Message, Receive, Scope, Send

from app.console import forms
from app.console.forms import Form
from app.console.problems import Problem


@dataclass(frozen=True)
class ReturnedForm:
    """A form on its way back to its page."""

    form: Form
    problems: Sequence[Problem] = ()
    notice: str = ""  # why it has come back, if that is no problem of its own


def page_of(request: Request, form: Form | None = None) -> str:
    """Return the address, within the console, of the page that a form is on or came from."""
    path = quote(request.scope["path"].removeprefix(request.scope["root_path"]))
    if form:
        return form.fields.get(forms.PAGE, path)
    query = request.scope["query_string"].decode("latin-1")
    return f"{path}?{query}" if query else path


def is_page(request: Request, page: str) -> bool:
    """Whether the console has a page at this address."""
    scope = _scope_for(request.scope, page)
    is_plain = page.startswith("/") and page.isascii() and page.isprintable()
    return is_plain and any(route.matches(scope)[0] == Match.FULL for route in request.app.routes)


def _scope_for(scope: Scope, page: str) -> Scope:
    """Return the ASGI scope in which the same browser asks for this page."""
    path, _, query = page.partition("?")
    headers = [header for header in scope["headers"] if not header[0].startswith(b"content-")]
    return {
        **scope,
        "method": "GET",
        "path": scope["root_path"] + unquote(path),
        "query_string": query.encode(errors="replace"),
        "headers": headers,
        "path_params": {},
    }


class FormAgain(Response):
    """The response that shows the page of a form, with that form filled in."""

    def __init__(self, request: Request, returned: ReturnedForm, status: int = 200) -> None:
        super().__init__(status_code=status)
        self._console = request.app
        self._scope = _scope_for(request.scope, page_of(request, returned.form))
        self._scope["state"] = {"returned": returned}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Have the console answer for the page, and pass that on with our status."""

        async def send_with_status(message: Message) -> None:
            if message.get("status") == 200:
                message["status"] = self.status_code
            await send(message)

        await self._console(self._scope, receive, send_with_status)


class PageForms:
    """What the templates' macros know of a page's forms. `begin` tells it which one they are in."""

    def __init__(self, request: Request) -> None:
        self.returned: ReturnedForm | None = getattr(request.state, "returned", None)
        self.page = page_of(request, getattr(request.state, "form", None))
        self._root: str = request.scope["root_path"]
        self._submission = secrets.token_urlsafe(16)
        self._refilled: ReturnedForm | None = None  # set within the form that has come back
        self._changes_only = False

    @property
    def address(self) -> str:
        """Where a form without an action is posted: to its own page."""
        return self._root + self.page

    @property
    def error(self) -> str | None:
        """All the problems of a form that has come back, for the top of the page."""
        problems = self.returned.problems if self.returned else ()
        return " ".join(problem.sentence for problem in problems) or None

    def begin(self, action: str, changes_only: bool) -> dict[str, str]:
        """Enter the form that posts to `action`, and return its hidden fields.

        With `changes_only`, its fields also send the values that they were shown with.
        """
        sent = self.returned.form.fields.get(forms.FORM_ID, self.address) if self.returned else None
        self._refilled = self.returned if sent == action else None
        self._changes_only = changes_only
        return {forms.SUBMISSION: self._submission, forms.PAGE: self.page, forms.FORM_ID: action}

    def end(self) -> str:
        """Leave the form. The result is empty, so that a template can print it."""
        self._refilled = None
        self._changes_only = False
        return ""

    def value(self, name: str, current: object) -> object:
        """Return what a field shows: what was typed in it, or else its current value."""
        if self._was_typed(name):
            return self._typed.get(name, "")
        return "" if current is None else current

    def was(self, name: str, current: object) -> dict[str, str]:
        """Return the hidden field, if the form has such, with the value that a field began with."""
        if not self._changes_only:
            return {}
        shown = "=" + ("" if current is None else str(current))
        if self._was_typed(name):
            shown = self._typed.get(forms.WAS + name, shown)
        return {forms.WAS + name: shown}

    def problem(self, name: str) -> str:
        """Return what is wrong with a field, or "" if nothing is."""
        problems = self._refilled.problems if self._refilled else ()
        return " ".join(problem.sentence for problem in problems if problem.is_about_field(name))

    def _was_typed(self, name: str) -> bool:
        """Whether this form has come back, and the field with a value of the visitor's."""
        return self._refilled is not None and not self._refilled.form.is_untouched(name)

    @property
    def _typed(self) -> dict[str, str]:
        """The fields of the form that has come back."""
        return self._refilled.form.fields if self._refilled else {}
