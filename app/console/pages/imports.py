"""Import outcomes from a file of measurements, after a preview."""

import base64
import hashlib
import io
from collections.abc import AsyncIterator
from typing import IO, Annotated

from fastapi import APIRouter, Depends, Request, Response

from app.console.forms import Form
from app.console.visits import STUDY, Staff, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.imports.importing import import_outcomes
from app.service.imports.options import MAX_FILE_BYTES, ImportOptions, with_importable_reward
from app.service.imports.problems import OFFER
from app.tabular.problems import BadTable, UnclearColumn
from app.trial.errors import Invalid
from app.trial.fields import parse

router = APIRouter()

# A file up to this size comes back inside the next form, a third larger. A larger one is chosen
# again, so that no worker has to keep it.
_MAX_CARRIED_BYTES = 4 * 1024 * 1024
_FORM_OPTIONS = [name for name in ImportOptions.model_fields if name != "dry_run"]

Uploader = Annotated[
    StudyVisit, in_study(Permission.MANAGE, _MAX_CARRIED_BYTES * 3 // 2, MAX_FILE_BYTES)
]


async def _closing_the_file(request: Request) -> AsyncIterator[None]:
    """Delete the uploaded file when the request ends, however it ends."""
    try:
        yield
    finally:
        form: Form | None = getattr(request.state, "form", None)
        if form and form.large_file:
            form.large_file.close()


@router.get(STUDY + "/import")
def import_page(visit: Staff) -> Response:
    """Show the form for uploading a file of measurements."""
    return _page(visit, {}, "")


@router.post(STUDY + "/import", dependencies=[Depends(_closing_the_file)])
def upload_outcomes(visit: Uploader) -> Response:
    """Show what an uploaded file would store or, once that is confirmed, store it."""
    form = visit.form
    stated = form.only(*_FORM_OPTIONS)
    file, sha256 = _file_and_hash(form)
    previewed = form.fields.get("previewed")
    typed = {**stated, "missing": stated.get("missing", "").splitlines()}
    # Another file than the one that was previewed gets a preview of its own.
    options = parse(ImportOptions, typed | {"dry_run": previewed != sha256}, strict=False)
    file.seek(0)
    content = file.read(_MAX_CARRIED_BYTES + 1)
    is_small = len(content) <= _MAX_CARRIED_BYTES
    carried = base64.urlsafe_b64encode(content).decode() if is_small else ""
    try:
        imported = import_outcomes(*visit.acting, file, options)
    except BadTable as refusal:
        return _page(
            visit,
            stated,
            carried,
            422,
            refusal=refusal,
            can_leave_out=refusal.detail.endswith(OFFER),
            headings=list(refusal.choices) if isinstance(refusal, UnclearColumn) else [],
        )
    is_other_file = previewed not in (None, sha256)
    carried = carried if imported.dry_run else ""
    return _page(visit, stated, carried, imported=imported, is_other_file=is_other_file)


def _page(
    visit: StudyVisit, stated: dict[str, str], carried: str, status: int = 200, **result: object
) -> Response:
    """Show the page with any result, and its form with these options and this encoded file."""
    protocol = visit.study.protocol
    rewarded = with_importable_reward(protocol)
    components = [
        name
        for name in protocol.components
        if name in rewarded or protocol.keys_for(None, name).outcomes
    ]
    context = {"refusal": None, "imported": None, "headings": [], **result}
    context |= {"rewarded": rewarded, "components": components}
    return visit.page("import.html", status, stated=stated, carried=carried, **context)


def _file_and_hash(form: Form) -> tuple[IO[bytes], str]:
    """Return the file that was chosen, or else the one that the form carries, and its SHA-256."""
    if form.large_file and form.file:
        return form.large_file, form.file.hex()
    if "carried" not in form.fields:
        raise Invalid("invalid_input", "file: required")
    try:
        content = base64.urlsafe_b64decode(form.fields["carried"])
    except ValueError:
        raise Invalid("invalid_input", "the form is damaged: upload the file again") from None
    return io.BytesIO(content), hashlib.sha256(content).hexdigest()
