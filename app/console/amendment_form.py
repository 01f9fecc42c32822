"""The form that amends a protocol. It shows one version, and sends what was changed from that."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, TypeVar, cast

import pydantic
from fastapi import Response

from app.console.forms import Form
from app.console.protocol_fields import fields_of, keys_in
from app.console.protocol_form import Layout
from app.console.staff_actions import Preview
from app.console.visits import StudyVisit
from app.service.studies import amendments
from app.service.studies.amendments import NewAmendment
from app.tabular.toml_files import toml_keys
from app.trial.assignment.review import amendment_notes
from app.trial.dispatch.listing import Wording, listed_questions, listed_texts
from app.trial.errors import Invalid
from app.trial.fields import parse_value
from app.trial.protocol import amendments as rules
from app.trial.protocol.inherited import comparable_keys
from app.trial.schedule.zones import spell_time_zone
from app.web.templating import differences

_Result = TypeVar("_Result")
_Version = Annotated[int, pydantic.Field(ge=1)]

# The keys that are most often amended. The others are folded away.
_ALWAYS_SHOWN = (
    "days", "timezone", "policy", "allocation", "fixed_probability", "max_messages_per_day",
    "min_points_between_messages", "arms", "components", "update_time", "dispatch", "texts",
    "question", "keywords",
)  # fmt: skip


def amendment_page(visit: StudyVisit, context: Mapping[str, Any]) -> Response:
    """Show the keys that can be amended, with what was typed if the form has come back."""
    version = visit.study.protocol_version
    current = visit.study.protocol.model_dump()
    fields = fields_of(current)
    if visit.returned:
        form = visit.returned.form
        try:
            if _version_shown(visit, form) == version:
                fields = form.fields
            else:  # the visitor's changes go on top of what a colleague has amended meanwhile
                fields = fields_of(rules.with_changes(current, _changes_in(visit, form)))
        except Invalid:
            fields = form.fields
            with suppress(Invalid):
                version = _version_shown(visit, form) or version
    problems = visit.returned.problems if visit.returned else ()
    sections = Layout(fields, current, problems, is_amendment=True).sections(_ALWAYS_SHOWN)
    return visit.page("amend.html", 200, **context, sections=sections, version=version)


def _version_shown(visit: StudyVisit, form: Form) -> int | None:
    """Return the version of the protocol that the form was filled in from, if it says so."""
    if "from_version" not in form.fields:
        return None
    version = parse_value(_Version, cast(int, form.fields["from_version"]), "from_version")
    if version > visit.study.protocol_version:
        raise Invalid("invalid_input", "from_version: there is no such version")
    return version


def _changes_in(visit: StudyVisit, form: Form) -> dict[str, Any]:
    """Return the unchecked keys whose fields differ from what the form first showed."""
    shown: dict[str, str] = {}
    if version := _version_shown(visit, form):
        keys = visit.runtime.study(visit.study.id, version).protocol.model_dump()
        for node in Layout(fields_of(keys), keys, is_amendment=True).nodes().values():
            shown.update(node.as_sent())
    changes = rules.changes_between(keys_in(shown), keys_in(form.fields))
    if changes.get("timezone"):
        changes["timezone"] = spell_time_zone(changes["timezone"])
    return changes


def _with_amendment(visit: StudyVisit, use: Callable[[NewAmendment], _Result]) -> _Result:
    """Call `use` with the amendment in the form, and return its result.

    The call is made here, so that a refusal can say that a pasted key is in the wrong section.
    """
    form = visit.form
    changes = _changes_in(visit, form)
    with toml_keys(form.fields.get("keys", "# none").encode()) as pasted:
        if not (changes or pasted):
            raise Invalid("invalid_input", "nothing would change")
        new = NewAmendment(
            changes=rules.merged(changes, pasted),
            from_version=_version_shown(visit, form),
            reason=form.reason(),
        )
        return use(new)


def preview_amendment(visit: StudyVisit, _study: object) -> Preview:
    """Say which of the protocol's keys the form would change, with any new warnings."""
    old = visit.study.protocol
    new = _with_amendment(visit, partial(amendments.as_amended, visit.runtime, visit.study))
    before, after = comparable_keys(old, new)
    old_and_new = {key: (before.get(key), after.get(key)) for key in after | before}
    texts, questions = (
        _only_new(listed(old), listed(new)) for listed in (listed_texts, listed_questions)
    )
    return Preview(differences(old_and_new), amendment_notes(old, new), texts, questions)


def _only_new(before: list[Wording], after: list[Wording]) -> list[Wording]:
    """Return the wordings that an amendment adds or changes."""
    return [wording for wording in after if wording not in before]


def amend(visit: StudyVisit, _study: object) -> None:
    """Make a new version of the protocol, with the form's changes."""
    _with_amendment(visit, partial(amendments.amend_protocol, *visit.acting))
