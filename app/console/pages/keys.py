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
    rows = keys.list_keys(visit.runtime, EVERYTHING).rows
    return visit.page("keys.html", rows=rows, studies=_study_choices(visit))


@router.post("/keys")
def create_key(visit: AnyAdmin) -> Response:
    """Create the key in the form, and show its secret this once."""
    study = visit.form.fields.get("study")
    by_choice = dict(_study_choices(visit))
    fields = visit.form.only("name", "role") | {"study": by_choice.get(study or "", study)}
    issued = keys.create_key(visit.runtime, visit.actor, parse(keys.NewKey, fields))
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


def _study_choices(visit: Visit) -> list[tuple[str, str]]:
    """Return each study's id as JSON, which keeps its outer spaces in a form, and as it is."""
    studies = list_studies(visit.runtime, visit.actor, None, EVERYTHING).rows
    return [(json.dumps(study.id), study.id) for study in studies]
