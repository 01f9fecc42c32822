"""One line that stands for all that a study has recorded. Kept elsewhere, it proves that unchanged.

It is a plain hash, with no key, so knowing the seed does not help anyone to keep it true.
"""

import hashlib
import re
from collections.abc import Mapping
from datetime import UTC
from urllib.parse import quote

from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.participants.roster import holding_rosters
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import digests, snapshots, staff_actions
from app.store.audit.digests import Mark
from app.store.audit.staff_actions import Actor, Entry
from app.store.id_ranges import id_ranges
from app.store.learning import policies
from app.trial.errors import Invalid

_LINE = re.compile(r"rebandit-1/([^/\s]+)/[0-9]{8}T[0-9]{6}Z/([0-9]{1,10})/[0-9a-f]{64}")


def take_fingerprint(runtime: Runtime, actor: Actor, study: Study, reason: str | None) -> str:
    """While nothing new is recorded, it gives the same line."""
    with snapshot(runtime.jobs) as db:
        taken = staff_actions.entries_named(db, study.id, "fingerprint")
        if taken and not digests.anything_after(db, Mark.of(taken[-1])):
            return _line(db, study, taken[-1], {})
    # Nothing may be under way that began before the entry and commits after it.
    with runtime.jobs.connect() as db, holding_rosters(db, study.id):
        reached = {
            "protocol_version": studies.lock_everyone(db, study.id).protocol_version,
            "policy_version": policies.latest(db, study.id).version,
        }
        staff_actions.log(db, actor, "fingerprint", study.id, reason=reason, details=reached)
        entry = staff_actions.entries_named(db, study.id, "fingerprint")[-1]
    with snapshot(runtime.jobs) as db:
        # Someone may have been erased in the moment between the entry and this snapshot.
        erasures = staff_actions.entries_named(db, study.id, "erase")
        erased_since = {
            str(erasure.subject): (erasure.details or {})["digests"][str(entry.number)]
            for erasure in erasures
            if erasure.number > entry.number
        }
        return _line(db, study, entry, erased_since)


def read_line(study: Study, typed: str) -> tuple[str, int]:
    """The line without the white space that mail or paper added, and its entry's number."""
    found = _LINE.fullmatch("".join(typed.split()))
    if found is None:
        raise Invalid("invalid_input", "fingerprint: give the whole line, from `rebandit-1/` on")
    if found[1] != quote(study.id, safe=""):
        raise Invalid("invalid_input", f"fingerprint: it is of another study, {found[1]}")
    return found[0], int(found[2])


def recomputed_line(
    db: Connection, study: Study, number: int, erased_since: Mapping[str, str]
) -> str | None:
    """None if the log has no fingerprint of that number. `erased_since` has people's digests."""
    taken = staff_actions.entries_named(db, study.id, "fingerprint")
    return next(
        (_line(db, study, one, erased_since) for one in taken if one.number == number), None
    )


def _line(db: Connection, study: Study, entry: Entry, erased_since: Mapping[str, str]) -> str:
    mark, whole = Mark.of(entry), hashlib.sha256()
    for row in digests.study_records(db, mark):
        whole.update(row)
    for ids in id_ranges(db, study.id, snapshots.points_each(study.model)):
        own = digests.own_digests(db, mark, ids.enrolled)
        for who, enrolment in digests.enrolments(db, mark, ids.enrolled).items():
            whole.update(enrolment + erased_since.get(who, own[who]).encode())
    when = f"{entry.recorded_at.astimezone(UTC):%Y%m%dT%H%M%SZ}"
    return f"rebandit-1/{quote(study.id, safe='')}/{when}/{mark.number}/{whole.hexdigest()}"
