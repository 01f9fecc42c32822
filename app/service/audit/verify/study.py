"""Check a whole study, from one snapshot and in bounded memory."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
from sqlalchemy import Connection

from app.postgres.definitions import CannotCompare, differences
from app.postgres.engines import snapshot
from app.service.audit.verify import first_release
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.fingerprint import check_fingerprint
from app.service.audit.verify.local_days import check_local_days
from app.service.audit.verify.ranges import Checks
from app.service.audit.verify.workers import check_in_processes
from app.service.runtime import Runtime, Study
from app.store import participants, sql
from app.store.audit import snapshots, staff_actions
from app.store.id_ranges import IdRange, id_ranges
from app.store.tables import metadata
from app.trial.records.restores import restore_in_words

_LARGE_STUDY_POINTS = 100_000
_MOST_WORKERS = 16  # each takes a connection


def verify(
    runtime: Runtime,
    study: Study,
    findings: Findings,
    on_progress: Callable[[int, int], None],
    fingerprint: str | None = None,
    workers: int = 1,
) -> None:
    """Check all of a study's records, and any fingerprint, and put the results in `findings`.

    `on_progress` gets the number of participants done, and their total.
    """
    _check_definitions(runtime, findings)
    with snapshot(runtime.jobs) as db, np.errstate(all="ignore"):
        if fingerprint is not None:
            check_fingerprint(db, study, fingerprint, findings)
        checks = Checks(db, study, findings)
        total = participants.count(db, study.id)
        ranges = id_ranges(db, study.id, snapshots.points_per_participant(study.models))
        if workers > 1:
            done = check_in_processes(
                db, runtime.database_url, checks, findings, [*ranges], workers
            )
        else:
            done = _check_here(checks, ranges)
        for ids in done:
            findings.checked["participants"] += len(ids.enrolled)
            on_progress(findings.checked["participants"], total)
        for learning in checks.learning:
            learning.finish()
        checks.arms.finish()
        check_local_days(db, study.id, findings)
        findings.limits[:0] = [  # these come before all other limits
            first_release.sealed_since(checks.governance.stored),
            *_restores(db, study),
        ]
    if findings.earlier_breaches:
        findings.limits.append(
            f"Breaches of a rule by an earlier release: {findings.earlier_breaches:,}. Those "
            "records are intact. The upgrade notes say which analyses they may affect."
        )


def useful_workers(runtime: Runtime, study: Study) -> int:
    """Return how many processes to verify with: one for each core, or one for a small study.

    For a small study, starting them would take longer than the work.
    """
    people = runtime.read(participants.count, study.id)
    is_large = people * study.protocol.last_index >= _LARGE_STUDY_POINTS
    return min(os.cpu_count() or 1, _MOST_WORKERS) if is_large and people > 1 else 1


def _check_here(checks: Checks, ranges: Iterable[IdRange]) -> Iterator[IdRange]:
    """Check the ranges in this process, and yield each once it is done."""
    for ids in ranges:
        checks.check_range(ids)
        yield ids


def _check_definitions(runtime: Runtime, findings: Findings) -> None:
    """Report the database's views, triggers and functions that differ from this release's."""
    try:
        for name, difference in differences(
            runtime.jobs, sql.FOLDER, "audit", list(metadata.tables)
        ):
            findings.add(Place(), name, difference)
    except CannotCompare as cause:
        findings.limits.append(f"The views, triggers and functions were not checked: {cause}.")
        findings.is_whole = False


def _restores(db: Connection, study: Study) -> Iterator[str]:
    """Yield a sentence for the auditor on each time that the study was restored."""
    for entry in staff_actions.entries_named(db, study.id, "restored"):
        with suppress(KeyError, TypeError, ValueError):  # its broken seal is already reported
            yield f"The study was {restore_in_words(entry.details or {})}."
