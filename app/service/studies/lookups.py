"""Read studies."""

import json
from typing import Any

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.runtime import Runtime, Study
from app.service.studies import answers
from app.store import studies
from app.store.audit.staff_actions import Actor
from app.store.studies import StoredStudy
from app.trial.participants.changes import StudyStatus


def describe_study(
    runtime: Runtime, actor: Actor, study: Study, with_seed: bool = False
) -> answers.Study:
    """Return the study as this actor may see it; with its seed only if that is asked for."""
    (shown,) = list_studies(runtime, actor, study.id, PageRequest(1)).rows
    return shown.model_copy(update={"seed": study.seed}) if with_seed else shown


def list_studies(
    runtime: Runtime, actor: Actor, only: str | None, request: PageRequest
) -> Page[answers.Study]:
    """Return a page of all studies, or of `only` that one, as this actor may see them."""

    def shown(row: dict[str, Any]) -> answers.Study:
        """Turn a study's row into its answer, without the seed or what blinding hides."""
        keys = json.loads(row.pop("document"))
        full_hash = row.pop("sha256")
        now = runtime.now_in(StoredStudy(**row))
        del row["seed"]
        digest = blinding.protocol_hash(actor, row["protocol_version"], keys, full_hash)
        return answers.Study.of(
            row, now=now, protocol=blinding.protocol(actor, keys), protocol_hash=digest
        )

    return runtime.read(studies.page, only, request).map(shown)


def study_status(runtime: Runtime, study: Study) -> StudyStatus:
    """Read whether the study is now active, paused or closed."""
    return runtime.read(studies.get, study.id).status
