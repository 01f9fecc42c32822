"""Check a fingerprint, and the erasures that it is asked to excuse."""

import re
from datetime import UTC

from sqlalchemy import Connection

from app.service.audit import fingerprints
from app.service.audit.verify.findings import Findings, Place
from app.service.runtime import Study
from app.store.audit import digests, staff_actions
from app.store.audit.staff_actions import Entry


def check_fingerprint(db: Connection, study: Study, typed: str, findings: Findings) -> None:
    """Work out a fingerprint again from today's records, and report it if it differs."""
    line, number = fingerprints.read_line(study, typed)
    excused = {}
    for erasure in staff_actions.entries_named(db, study.id, "erase"):
        if erasure.number > number and (digest := _digest_of_erased(db, erasure, number, findings)):
            excused[str(erasure.subject)] = digest
    try:
        recomputed = fingerprints.recomputed_line(db, study, number, excused)
    except (KeyError, TypeError, ValueError):  # its entry is malformed
        recomputed = None
    if recomputed != line:
        detail = "something that was recorded by then has been changed or removed"
        restores = staff_actions.entries_named(db, study.id, "restored")
        if any(entry.number <= number for entry in restores):
            detail += "; that is so for any fingerprint that is newer than a restored backup"
        findings.add(Place(), "fingerprint", detail)
    findings.checked["fingerprint"] = 1


def _digest_of_erased(
    db: Connection, erasure: Entry, number: int, findings: Findings
) -> str | None:
    """Return the digest that stands in for erased records, if they are really gone.

    `number` is the fingerprint's log entry. Whoever has the database's password can write an
    erasure's entry, so each is named to the auditor.
    """
    participant_id = str(erasure.subject)
    if not digests.is_fully_erased(db, erasure.study_id, participant_id):
        detail = "the log says that they were erased, and they are not"
        findings.add(Place(participant_id, log_entry=erasure.number), "erasure", detail)
        return None
    findings.limits.append(
        "Erased since the fingerprint, which no longer vouches for their records: "
        f"{participant_id!r}, by "
        f"{erasure.actor!r} on {erasure.recorded_at.astimezone(UTC):%Y-%m-%d %H:%M} UTC, for the "
        f"reason {erasure.reason!r}."
    )
    match erasure.details:
        case {"digests": dict(kept)} if re.fullmatch("[0-9a-f]{64}", str(kept.get(str(number)))):
            return str(kept[str(number)])
    return None
