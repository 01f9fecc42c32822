"""Read studies."""

import json
from collections.abc import Mapping
from typing import Any

from app.postgres.paging import Page, PageRequest
from app.service.runtime import Runtime, Study
from app.store import studies

_SHOWN = ("id", "clock", "starts_at", "status", "status_since", "protocol_version", "sealed_since")


def describe_study(runtime: Runtime, study: Study, with_seed: bool) -> dict[str, Any]:
    with runtime.requests.connect() as db:
        (row,) = studies.page(db, study.id, PageRequest(1)).rows
    return _description(runtime, row) | ({"seed": study.seed} if with_seed else {})


def list_studies(runtime: Runtime, only: str | None, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        rows, last_key = studies.page(db, only, request)
    return Page([_description(runtime, row) for row in rows], last_key)


def _description(runtime: Runtime, row: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **{name: row[name] for name in _SHOWN},
        "now": row["simulated_now"] or runtime.live_time(),
        "protocol": json.loads(row["document"]),
        "protocol_hash": row["sha256"],
    }
