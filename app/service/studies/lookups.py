"""Read studies."""

import json
from collections.abc import Mapping
from typing import Any

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit.staff_actions import Actor
from app.trial.changes import StudyStatus

_SHOWN = ("id", "clock", "starts_at", "status", "status_since", "protocol_version", "sealed_since")


def describe_study(
    runtime: Runtime, actor: Actor, study: Study, with_seed: bool = False
) -> dict[str, Any]:
    with runtime.requests.connect() as db:
        (row,) = studies.page(db, study.id, PageRequest(1)).rows
    return _description(runtime, actor, row) | ({"seed": study.seed} if with_seed else {})


def list_studies(runtime: Runtime, actor: Actor, only: str | None, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        rows, last_key = studies.page(db, only, request)
    return Page([_description(runtime, actor, row) for row in rows], last_key)


def study_status(runtime: Runtime, study: Study) -> StudyStatus:
    with runtime.requests.connect() as db:
        return studies.get(db, study.id).status


def _description(runtime: Runtime, actor: Actor, row: Mapping[str, Any]) -> dict[str, Any]:
    keys = json.loads(row["document"])
    return {
        **{name: row[name] for name in _SHOWN},
        "now": row["simulated_now"] or runtime.live_time(),
        "protocol": blinding.protocol(actor, keys),
        "protocol_hash": blinding.protocol_hash(
            actor, row["protocol_version"], keys, row["sha256"]
        ),
    }
