"""The forms that take a table with a row for each person: the manuscript's and the archive's."""

from typing import Annotated, TypeVar

from app.console.forms import Form
from app.console.visits import StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.manuscript.options import MAX_PEOPLE_BYTES, PeopleOptions, names_in
from app.trial.fields import parse

_Options = TypeVar("_Options", bound=PeopleOptions)

Author = Annotated[StudyVisit, in_study(Permission.READ, MAX_PEOPLE_BYTES)]


def options_in(form: Form, kind: type[_Options], *by_line: str) -> _Options:
    """Read a form's options. The fields `by_line` have a value on each line."""
    typed: dict[str, object] = {**form.only(*kind.model_fields)}
    for name in ("missing", *by_line):
        lines = map(str.strip, form.fields.get(name, "").splitlines())
        typed[name] = list(filter(None, lines))
    for name in ("controls", "columns"):
        typed[name] = names_in(form.fields.get(name, ""))
    return parse(kind, typed, strict=False)
