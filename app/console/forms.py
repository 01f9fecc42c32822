"""Read a posted form, and check that it came from one of our own pages."""

import hashlib
import hmac
from dataclasses import dataclass
from typing import IO, Any, cast

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile
from starlette.types import Message

from app.service.access.callers import Forbidden
from app.trial.errors import Invalid
from app.trial.fields import Prose, parse_value
from app.web.bodies import MAX_BODY_BYTES, body_chunks, read_body

_MAX_FIELDS = 20_000  # the design form has one for each key of each arm, component, state and text
_MAX_FIELDS_WITH_LARGE_FILE = 30

# The hidden fields that the templates' `form` macro adds to every form.
CSRF = "csrf"
SUBMISSION = "submission"  # random for each page that is shown
PAGE = "from_page"  # the address, within the console, of the page that has the form
FORM_ID = "from_form"  # which of that page's forms it is
BOOKKEEPING = (CSRF, SUBMISSION, PAGE, FORM_ID)
# A hidden field named "was:days" holds "=" and the value that `days` had when it was shown.
WAS = "was:"


class OutOfDate(Forbidden):
    """The form was shown under another sign-in, and so lacks this one's token."""


@dataclass(frozen=True)
class Form:
    """A form that a browser has posted."""

    fields: dict[str, str]  # trimmed, and without the blank ones
    file: bytes | None = None  # None if none was chosen
    # In a form that takes large files, the file is here, and `file` holds only its SHA-256.
    large_file: IO[bytes] | None = None

    def reason(self, name: str = "reason") -> str:
        """Return the reason that was typed in this field, or refuse the form if it has none."""
        if name not in self.fields:
            raise Invalid("invalid_input", f"{name}: required")
        return parse_value(Prose, self.fields[name], name)

    def optional_reason(self) -> str | None:
        """Return the reason that was typed, or None if the field is blank."""
        return self.reason() if "reason" in self.fields else None

    def group(self, prefix: str) -> dict[str, str]:
        """Return the fields whose names start with the prefix, under the rest of their names."""
        return {
            name.removeprefix(prefix): value
            for name, value in self.fields.items()
            if name.startswith(prefix)
        }

    def only(self, *names: str) -> dict[str, str]:
        """Return those of the named fields that were filled in."""
        return {name: self.fields[name] for name in names if name in self.fields}

    @property
    def may_identify_someone(self) -> bool:
        """Whether the form holds contact details, or a file such as a roster, which may do so."""
        has_contact = any("contact:" in name for name in self.fields)
        return has_contact or self.file is not None or "checked" in self.fields

    def is_untouched(self, name: str) -> bool:
        """Whether the field came back with the value that the page showed in it."""
        return self.fields.get(WAS + name) == "=" + self.fields.get(name, "")

    def rebased(self, current: dict[str, str]) -> "Form":
        """Return the form with each untouched field at its value in `current`.

        So what somebody else has changed since the page was shown is not changed back.
        """
        untouched = {name: value for name, value in current.items() if self.is_untouched(name)}
        fields = {name: value for name, value in (self.fields | untouched).items() if value}
        return Form(fields, self.file)


def csrf_token(cookie: str) -> str:
    """Return the token that a form must carry, to prove that it came with this cookie."""
    return hmac.digest(cookie.encode(), b"form", "sha256").hex()


async def read_form(request: Request, limit: int = MAX_BODY_BYTES, file_limit: int = 0) -> Form:
    """Read a posted form of up to `limit` bytes. Refuse it if another site has posted it.

    With `file_limit`, it can also have a `large_file` of so many bytes, which the caller closes.
    """
    if request.headers.get("sec-fetch-site") in ("cross-site", "same-site"):
        raise Forbidden("forbidden", "this form was sent from another site")
    if file_limit and request.headers.get("content-type", "").startswith("multipart/form-data"):
        return await _read_with_large_file(request, limit, file_limit)
    body = await read_body(request, limit)

    async def replay() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(request.scope, replay).form(
        max_files=1, max_fields=_MAX_FIELDS, max_part_size=limit
    ) as sent:
        upload = sent.get("file")
        file = await upload.read() if isinstance(upload, UploadFile) and upload.filename else None
    return Form(_filled_in(sent), file)


async def _read_with_large_file(request: Request, limit: int, file_limit: int) -> Form:
    """Read a form as it arrives, so that its file goes to disk and not into memory."""
    chunks = body_chunks(request, limit + file_limit)

    async def receive() -> Message:
        chunk = await anext(chunks, None)
        return {"type": "http.request", "body": chunk or b"", "more_body": chunk is not None}

    sent = await Request(request.scope, receive).form(
        max_files=1, max_fields=_MAX_FIELDS_WITH_LARGE_FILE, max_part_size=limit
    )
    upload = sent.get("file")
    if not (isinstance(upload, UploadFile) and upload.filename):
        await sent.close()
        return Form(_filled_in(sent))
    digest = await run_in_threadpool(hashlib.file_digest, cast(Any, upload.file), "sha256")
    return Form(_filled_in(sent), digest.digest(), upload.file)


def _filled_in(sent: FormData) -> dict[str, str]:
    """Return the form's fields of text, trimmed and without the blank ones."""
    texts = {name: value.strip() for name, value in sent.items() if isinstance(value, str)}
    return {name: text for name, text in texts.items() if text}


def check_token(form: Form, cookie: str) -> None:
    """Refuse a form that lacks the token of this cookie."""
    sent = form.fields.get(CSRF, "").encode(errors="replace")
    if not (cookie and hmac.compare_digest(sent, csrf_token(cookie).encode())):
        raise OutOfDate(
            "forbidden", "this form was out of date, so nothing was done; send it again"
        )
