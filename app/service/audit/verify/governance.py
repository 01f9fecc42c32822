"""Check what governed a study's records: the study itself, its protocols and its staff log."""

import re

from sqlalchemy import Connection

from app.postgres.errors import StoreError
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.timelines import Timeline
from app.service.learners import other_terms
from app.service.runtime import Study, study_under
from app.store import participants, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.trial.participants.changes import StudySettings
from app.trial.protocol.storage import protocol_hash
from app.trial.records import seals


class Governance:
    """Which protocol and settings a study had at each position of its staff log.

    Making one checks the study's row, its protocol versions and its log.
    """

    def __init__(self, db: Connection, study: Study, findings: Findings) -> None:
        self._findings = findings
        self._latest = study
        self.stored = stored = studies.get(db, study.id)
        findings.check_seal(Place(), "study", stored.seed, stored, seals.STUDY)
        changes = staff_actions.changes_to(db, study.id, None)
        self.timeline = Timeline(stored.settings, changes, findings)
        findings.compare(Place(), vars(self.timeline.first), vars(StudySettings()))
        self._versions = self._read_protocols(db)
        self._check_log(db)

    def study_at(self, log_position: int) -> Study:
        """Return the study under the protocol that was in force at this position of the log."""
        return self.study_under(self.timeline.at(log_position).protocol_version)

    def study_under(self, protocol_version: int) -> Study:
        """Return the study under this protocol version, or under the latest if that one is lost."""
        return self._versions.get(protocol_version, self._latest)  # a loss is already reported

    def _read_protocols(self, db: Connection) -> dict[int, Study]:
        """Check each stored protocol version, and return the study under each readable one."""
        study = self.stored
        findings = self._findings
        versions = {}
        unread = {row.version: row for row in studies.protocol_versions(db, study.id)}
        for number in range(1, study.protocol_version + 1):
            place = Place(protocol_version=number)
            try:
                row = unread.pop(number)
                versions[number] = study_under(study, row)
            except (KeyError, StoreError):
                findings.add(place, "protocol", "it is missing or damaged")
                continue
            findings.check_seal(place, "protocol", study.seed, row, seals.PROTOCOL)
            sha256 = protocol_hash(row.document)
            terms = versions[number].model.terms
            findings.compare(place, vars(row), {"sha256": sha256, "terms": terms})
            findings.compare(
                place, vars(row), {"other_terms": other_terms(versions[number].protocol)}
            )
        for number in unread:
            findings.add(Place(protocol_version=number), "protocol", "no amendment made it")
        findings.checked["protocol versions"] = len(versions)
        return versions

    def _check_log(self, db: Connection) -> None:
        """Check the log's numbers and seals, and that it enrols as many people as are stored."""
        study = self.stored
        findings = self._findings
        last_number = enrolled = 0
        for entry in staff_actions.entries(db, study.id):
            place = Place(log_entry=entry.number)
            if entry.number != last_number + 1:
                findings.add(
                    place, "staff log", f"it follows entry {last_number}: some are missing"
                )
            last_number = entry.number
            enrolled = enrolled + _count_enrolled(entry)
            tally = seals.tally(study.seed, study.id, None, entry.number - 1)
            findings.check_seal(place, "staff log", study.seed, entry, seals.LOG_ENTRY, tally)
            findings.checked["log entries"] += 1
        tally = seals.tally(study.seed, study.id, None, last_number)
        if (study.log_length, study.log_seal) != (last_number, tally):
            findings.add(
                Place(), "staff log", f"it ends at entry {last_number}: later ones are missing"
            )
        if unnumbered := staff_actions.unnumbered(db, study.id):
            findings.add(Place(), "staff log", f"{unnumbered:,} entries have no number")
        stored_count = participants.count(db, study.id)
        if stored_count != enrolled:
            findings.add(
                Place(), "participants", f"{stored_count:,} are stored; the log has {enrolled:,}"
            )


def _count_enrolled(entry: Entry) -> int:
    """Return how many participants this log entry enrolled."""
    if entry.action == "import_roster" and (new := re.match("[0-9]+", entry.subject or "")):
        return int(new[0])  # the subject reads like "120 new"
    return entry.action == "enrol" and "on_roster" not in (entry.details or ())
