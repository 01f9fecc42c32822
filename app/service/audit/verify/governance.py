"""Check what governed a study's records: the study itself, its protocols and its staff log."""

import re

from sqlalchemy import Connection

from app.postgres.errors import StoreError
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.timelines import Timeline
from app.service.runtime import Study, study_under
from app.store import participants, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.trial.participants.changes import StudySettings
from app.trial.protocol.storage import protocol_hash
from app.trial.records import seals


class Governance:
    """Checks them as it is made. It then says what was in force at each position of the log."""

    def __init__(self, db: Connection, study: Study, findings: Findings) -> None:
        self._findings, self._latest = findings, study
        self.stored = stored = studies.get(db, study.id)
        findings.check_seal(Place(), "study", stored.seed, stored, seals.STUDY)
        changes = staff_actions.changes_to(db, study.id, None)
        self.timeline = Timeline(stored.settings, changes, findings)
        findings.compare(Place(), vars(self.timeline.first), vars(StudySettings()))
        self._versions = self._read_protocols(db)
        self._check_log(db)

    def study_at(self, log_position: int) -> Study:
        return self.study_under(self.timeline.at(log_position).protocol_version)

    def study_under(self, protocol_version: int) -> Study:
        return self._versions.get(protocol_version, self._latest)  # a lost one is named already

    def _read_protocols(self, db: Connection) -> dict[int, Study]:
        study, findings, versions = self.stored, self._findings, {}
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
            sha256, terms = protocol_hash(row.document), versions[number].model.terms
            findings.compare(place, vars(row), {"sha256": sha256, "terms": terms})
        for number in unread:
            findings.add(Place(protocol_version=number), "protocol", "no amendment made it")
        findings.checked["protocol versions"] = len(versions)
        return versions

    def _check_log(self, db: Connection) -> None:
        study, findings = self.stored, self._findings
        last = enrolled = 0
        for entry in staff_actions.entries(db, study.id):
            place = Place(log_entry=entry.number)
            if entry.number != last + 1:
                findings.add(place, "staff log", f"it follows entry {last}: some are missing")
            last, enrolled = entry.number, enrolled + _enrols(entry)
            tally = seals.tally(study.seed, study.id, None, entry.number - 1)
            findings.check_seal(place, "staff log", study.seed, entry, seals.LOG_ENTRY, tally)
            findings.checked["log entries"] += 1
        tally = seals.tally(study.seed, study.id, None, last)
        if (study.log_length, study.log_seal) != (last, tally):
            findings.add(Place(), "staff log", f"it ends at entry {last}: later ones are missing")
        if unnumbered := staff_actions.unnumbered(db, study.id):
            findings.add(Place(), "staff log", f"{unnumbered:,} entries have no number")
        if (found := participants.count(db, study.id)) != enrolled:
            findings.add(Place(), "participants", f"{found:,} are stored; the log has {enrolled:,}")


def _enrols(entry: Entry) -> int:
    if entry.action == "import_roster" and (new := re.match("[0-9]+", entry.subject or "")):
        return int(new[0])  # of "120 new"
    return entry.action == "enrol" and "on_roster" not in (entry.details or ())
