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
from app.store.audit.digests import FingerprintMark
from app.store.audit.staff_actions import Actor, Entry
from app.store.id_ranges import id_ranges
from app.store.learning import policies
from app.store.learning.learner_key import FIRST_LEARNER
from app.trial.errors import Invalid

_LINE = re.compile(r"rebandit-1/([^/\s]+)/[0-9]{8}T[0-9]{6}Z/([0-9]{1,10})/[0-9a-f]{64}")


def take_fingerprint(runtime: Runtime, actor: Actor, study: Study, reason: str | None) -> str:
    """Return the line that stands for all that the study has recorded, and log that it was taken.

    While nothing new is recorded, the line stays the same.
    """
    with snapshot(runtime.jobs) as db:
        taken = staff_actions.entries_named(db, study.id, "fingerprint")
        if taken and not digests.anything_after(db, FingerprintMark.of(taken[-1])):
            return _fingerprint_line(db, study, taken[-1], {})
    # Nothing may be under way that began before the entry and commits after it.
    with runtime.jobs.connect() as db, holding_rosters(db, study.id):
        protocol_version = studies.lock_whole_study(db, study.id).protocol_version
        versions = {
            learner.key.learner: policies.latest(db, learner.key).version
            for learner in study.learners.values()
        }
        reached: dict[str, object] = {
            "protocol_version": protocol_version,
            "policy_version": versions.pop(FIRST_LEARNER),
        }
        if versions:
            reached["other_policy_versions"] = versions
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
        return _fingerprint_line(db, study, entry, erased_since)


def read_line(study: Study, typed: str) -> tuple[str, int]:
    """Return a typed fingerprint without the white space that it gained, and its entry's number.

    Refuse one that is malformed, or is of another study.
    """
    match = _LINE.fullmatch("".join(typed.split()))
    if match is None:
        raise Invalid("invalid_input", "fingerprint: give the whole line, from `rebandit-1/` on")
    if match[1] != quote(study.id, safe=""):
        raise Invalid("invalid_input", f"fingerprint: it is of another study, {match[1]}")
    return match[0], int(match[2])


def recomputed_line(
    db: Connection, study: Study, number: int, erased_since: Mapping[str, str]
) -> str | None:
    """Work out again the fingerprint of this log entry; None if the entry is no fingerprint.

    `erased_since` has the digests that stand in for the people who were erased after it.
    """
    taken = staff_actions.entries_named(db, study.id, "fingerprint")
    return next(
        (
            _fingerprint_line(db, study, entry, erased_since)
            for entry in taken
            if entry.number == number
        ),
        None,
    )


def _fingerprint_line(
    db: Connection, study: Study, entry: Entry, erased_since: Mapping[str, str]
) -> str:
    """Hash all that was recorded up to a fingerprint's log entry, and return its line.

    `erased_since` has the digests that stand in for the people who were erased after it.
    """
    mark = FingerprintMark.of(entry)
    sha256 = hashlib.sha256()
    for row in digests.study_records(db, mark):
        sha256.update(row)
    for ids in id_ranges(db, study.id, snapshots.points_per_participant(study.models)):
        by_participant = digests.participant_digests(db, mark, ids.enrolled)
        for participant_id, enrolment in digests.enrolments(db, mark, ids.enrolled).items():
            sha256.update(
                enrolment
                + erased_since.get(participant_id, by_participant[participant_id]).encode()
            )
    when = f"{entry.recorded_at.astimezone(UTC):%Y%m%dT%H%M%SZ}"
    return f"rebandit-1/{quote(study.id, safe='')}/{when}/{mark.number}/{sha256.hexdigest()}"
