"""The CONSORT diagram, the baseline table and the methods, for the trial's paper."""

import base64

from fastapi import APIRouter, Response
from markupsafe import Markup

from app.console.people_form import Author, options_in
from app.console.resubmission import mark_as_review
from app.console.visits import STUDY, Reader
from app.service.manuscript.files import file_bytes, media_type, zipped
from app.service.manuscript.options import ManuscriptOptions
from app.service.manuscript.writing import write_manuscript
from app.web.downloads import attachment

router = APIRouter()


@router.get(STUDY + "/manuscript")
def manuscript_page(visit: Reader) -> Response:
    """Show the form that asks for the manuscript, but not it, so that no stray click unblinds."""
    return visit.page("manuscript.html", written=None, stated={})


@router.post(STUDY + "/manuscript")
def show_manuscript(visit: Author) -> Response:
    """Show the manuscript with a link to each file, or download them all. It is logged."""
    form = visit.form
    options = options_in(form, ManuscriptOptions, "not_enrolled")
    written = write_manuscript(*visit.acting, options, form.file, form.optional_reason())
    mark_as_review(visit.request)  # it tells of the people file, which is never stored
    if "download" in form.fields:
        headers = attachment("manuscript.zip")
        return Response(zipped(written.files), media_type="application/zip", headers=headers)
    return visit.page(
        "manuscript.html",
        written=written,
        stated=form.fields,
        diagram=Markup(written.files["consort.svg"]),  # an XML writer has escaped its text
        downloads={name: _data_url(name, text) for name, text in written.files.items()},
    )


def _data_url(name: str, text: str) -> str:
    """Return a link that holds the file, so that what is saved is just what was shown."""
    return f"data:{media_type(name)};base64,{base64.b64encode(file_bytes(name, text)).decode()}"
