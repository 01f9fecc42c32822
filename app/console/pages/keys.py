"""Keys for colleagues and apps."""

import json
from typing import Annotated

from fastapi import APIRouter, Path, Response

from app.console.rendering import address, redirect
from app.console.visits import AnyAdmin, Visit
from app.postgres.paging import EVERYTHING
from app.service.access import keys
from app.service.studies.lookups import list_studies
from app.trial.errors import Invalid
from app.trial.fields import parse

router = APIRouter()

KeyId = Annotated[int, Path(ge=0, lt=2**63)]


@router.get("/keys")
def key_list(visit: AnyAdmin) -> Response:
    """List the keys, with the form that creates one."""
    return _page(visit, 200, None)


@router.post("/keys")
def create_key(visit: AnyAdmin) -> Response:
    """Create the key in the form, and show its secret this once."""
    study = visit.form.fields.get("study")  # as JSON, so that an id keeps its outer spaces
    try:
        chosen = {json.dumps(study_id): study_id for study_id in _study_ids(visit)}.get(
            study or "", study
        )
        new = parse(keys.NewKey, visit.form.only("name", "role") | {"study": chosen})
        issued = keys.create_key(visit.runtime, visit.actor, new)
    except Invalid as refusal:
        return _page(visit, 422, refusal.detail)
    return visit.page("new_key.html", issued=issued)


@router.get("/keys/{key_id}/revoke")
def revocation_page(visit: AnyAdmin, key_id: KeyId) -> Response:
    """Ask for the reason to revoke a key."""
    return visit.page("revoke_key.html", key=keys.get_key(visit.runtime, key_id))


@router.post("/keys/{key_id}/revoke")
def revoke_key(visit: AnyAdmin, key_id: KeyId) -> Response:
    """Revoke a key, unless the visitor is signed in with it."""
    if key_id == visit.actor.key_id:
        raise Invalid(
            "invalid_input", "you are signed in with this key; sign in with another to revoke it"
        )
    keys.revoke_key(visit.runtime, visit.actor, key_id, visit.form.reason())
    return redirect(address(visit.request, "keys"))


def _study_ids(visit: Visit) -> list[str]:
    """Return the ids of all studies."""
    return [study.id for study in list_studies(visit.runtime, visit.actor, None, EVERYTHING).rows]


def _page(visit: Visit, status: int, error: str | None) -> Response:
    """Render the list of keys and the form for a new one, with what was typed and any error."""
    rows = keys.list_keys(visit.runtime, EVERYTHING).rows
    typed = visit.form.fields
    studies = [(json.dumps(study_id), study_id) for study_id in _study_ids(visit)]
    return visit.page("keys.html", status, rows=rows, studies=studies, typed=typed, error=error)
