"""Write a study's archive into a folder, from one snapshot and in bounded memory."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from sqlalchemy import Connection

from app import __version__
from app.postgres.engines import snapshot
from app.service.access.blinding import check_unblinded
from app.service.archive import layout
from app.service.archive.checksums import digest_of, listing_of, sha256_of
from app.service.archive.coverage import unchecked
from app.service.archive.decisions_table import decision_lines
from app.service.archive.dictionary import dictionary_of
from app.service.archive.head_count import HeadCount
from app.service.archive.identities import draw_new_ids
from app.service.archive.layout import DrawRow, Manifest, ProtocolEntry
from app.service.archive.people import PeopleColumns, PeopleRequest, people_columns
from app.service.archive.rare_values import RareValues, RarityCount
from app.service.archive.readme import readme_of, remaining_risks
from app.service.archive.records import ParticipantRecords, RecordReader
from app.service.archive.reordering import ReorderedTables
from app.service.archive.scripts import analysis_scripts, reference_arms
from app.service.audit.export import bring_up_to_date, export_rows
from app.service.audit.verify.findings import Findings
from app.service.manuscript.files import file_bytes
from app.service.manuscript.writing import manuscript_files
from app.service.runtime import Runtime, Study
from app.store import manuscript, studies
from app.store.audit import snapshots, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.id_ranges import id_ranges
from app.tabular.writer import csv_line
from app.trial.errors import Invalid

OnProgress = Callable[[int, int], None]  # is given the participants done, and their total


class WrittenArchive(NamedTuple):
    """What staff are told of an archive that they have made."""

    digest: str
    files: list[str]
    head_count: HeadCount
    rare_values: list[RareValues]
    risks: list[str]  # what else might identify someone
    notes: list[str]
    new_ids: dict[str, str]  # by old id; the service keeps no copy


def write_archive(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    folder: Path,
    reason: str | None,
    people: PeopleRequest | None = None,
    on_progress: OnProgress = lambda _done, _total: None,
    versus: Sequence[str] = (),
) -> WrittenArchive:
    """Fill an empty folder, and log the archive's digest. Hand out nothing if this fails."""
    check_unblinded(actor)
    with runtime.limits.exports.slot():
        bring_up_to_date(runtime, study)
        with snapshot(runtime.jobs) as db, TemporaryDirectory(dir=folder) as scratch:
            writer = _Writer(runtime, db, study.id, folder, people, versus)
            written = writer.write(Path(scratch), on_progress)
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, "archive", study.id, written.digest, reason)
    return written


def people_notes(runtime: Runtime, actor: Actor, study: Study, people: PeopleRequest) -> list[str]:
    """Return the warnings that an archive would give of a people file, and write nothing."""
    check_unblinded(actor)
    ids = runtime.read(manuscript.included_ids, study.id)
    return list(people_columns(people, {who: who for who in ids}).warnings)


class _Writer:
    """Writes the files of one snapshot, under new ids that it draws."""

    def __init__(
        self,
        runtime: Runtime,
        db: Connection,
        study_id: str,
        folder: Path,
        people: PeopleRequest | None,
        versus: Sequence[str],
    ) -> None:
        self._runtime = runtime
        self._db = db
        self._folder = folder
        self._study = runtime.study_in(db, study_id)  # the caller's may be older than the snapshot
        self._protocols = [
            runtime.study_in(db, study_id, version).protocol
            for version in range(1, self._study.protocol_version + 1)
        ]
        self._references = reference_arms(self._study.protocol, versus)
        test_phones = manuscript.always_excluded_ids(db, study_id)
        inclusions = [
            row for row in snapshots.inclusions(db, study_id) if row.id not in test_phones
        ]
        self._new_ids = draw_new_ids(row.id for row in inclusions if not row.erased)
        excluded = {row.id for row in inclusions if row.excluded}
        self._analysed = {old: new for old, new in self._new_ids.items() if old not in excluded}
        if not self._analysed:
            raise Invalid("invalid_input", "the study has no participants to archive")
        self._head_count = HeadCount(
            included=len(self._analysed),
            excluded=len(self._new_ids) - len(self._analysed),
            erased=len(inclusions) - len(self._new_ids),
            always_excluded=len(test_phones),
        )
        self._used_erased = False  # whether any policy did; known once they have been read
        self._people = people_columns(people, self._analysed) if people else PeopleColumns()
        self._findings = Findings(lambda _mismatch: None)
        self._files: list[str] = []

    def write(self, scratch: Path, on_progress: OnProgress) -> WrittenArchive:
        """Write every file, and the checksums last."""
        rarity = RarityCount(scratch)
        with (scratch / "lines").open("w+b") as lines:
            rows = self._write_tables(ReorderedTables(lines), rarity, on_progress)
        rare_values = list(rarity.results())
        rare_rows = [RareValues.model_fields, *(vars(row).values() for row in rare_values)]
        self._write(RareValues.file, map(csv_line, rare_rows))
        if self._people.names:
            self._write(layout.PEOPLE, self._people.lines())
            rows[layout.PEOPLE] = len(self._people.values)
        manifest = Manifest(
            format=layout.FORMAT,
            software_version=__version__,
            study_closed=studies.get(self._db, self._study.id).status == "closed",
            erased=self._head_count.erased,
            always_excluded=self._head_count.always_excluded,
            primary_analysis=list(filter(None, [self._people.outcome, *self._people.controls])),
            protocols=list(self._write_protocols()),
            rows=rows,
        )
        texts = {
            layout.MANIFEST: manifest.model_dump_json(indent=2) + "\n",
            layout.DICTIONARY: dictionary_of(self._protocols, self._people),
            **analysis_scripts(self._protocols, self._people, self._references),
        }
        for name, text in texts.items():
            self._write(name, [text])
        for name, text in self._manuscript().items():
            self._write(name, [file_bytes(name, text).decode()])
        risks = list(remaining_risks(self._protocols))
        not_checked = unchecked([*self._files, layout.README], self._protocols, self._used_erased)
        readme = readme_of(manifest, self._head_count, self._files, not_checked, risks)
        self._write(layout.README, [readme])
        checksums = {name: sha256_of(self._folder / name) for name in self._files}
        self._write(layout.CHECKSUMS, [listing_of(checksums)])
        return WrittenArchive(
            digest=digest_of(checksums),
            files=sorted(self._files),
            head_count=self._head_count,
            rare_values=rare_values,
            risks=risks,
            notes=[*self._people.warnings, *self._notes(manifest)],
            new_ids=self._new_ids,
        )

    def _write(self, name: str, pieces: Iterable[str]) -> None:
        """Write one file as UTF-8, with the same line ends on every system."""
        with (self._folder / name).open("w", encoding="utf-8", newline="") as file:
            file.writelines(pieces)
        self._files.append(name)

    def _write_tables(
        self, tables: ReorderedTables, rarity: RarityCount, on_progress: OnProgress
    ) -> dict[str, int]:
        """Write the participants' tables and the policies, and return their numbers of rows."""
        study = self._study
        total = len(self._analysed) + len(self._new_ids)  # there are two passes
        points = {}
        exported = export_rows(self._runtime, self._db, study, excluded=False)
        for new_id, lines in decision_lines(self._protocols, exported, self._analysed):
            tables.add(layout.DECISIONS, new_id, lines)
            points[new_id] = len(lines)
            on_progress(len(points), total)
        reader = RecordReader(self._db, study, self._new_ids, self._findings)
        ranges = id_ranges(self._db, study.id, snapshots.points_per_participant(study.models))
        everyone = (person for ids in ranges for person in reader.participants_in(ids, points))
        for done, person in enumerate(everyone, start=len(self._analysed) + 1):
            own_rows = [person.participant, *person.records, *person.exclusions]
            for kind in layout.ROW_KINDS:
                lines = [row.as_line() for row in own_rows if type(row) is kind]
                tables.add(kind.file, person.participant.participant_id, lines)
            self._count_values(rarity, person)
            on_progress(done, total)
        columns = layout.decision_columns(self._protocols).values()
        headings = {kind.file: list(kind.model_fields) for kind in layout.ROW_KINDS}
        headings[layout.DECISIONS] = [column.heading for column in columns]
        rows = {name: tables.write(self._folder / name, headings[name]) for name in headings}
        self._files += rows
        policy_lines = list(reader.policy_lines())
        self._used_erased = any(line.used_erased for line in policy_lines)
        self._write(layout.POLICIES, (line.model_dump_json() + "\n" for line in policy_lines))
        return rows | {layout.POLICIES: len(policy_lines)}

    def _count_values(self, rarity: RarityCount, person: ParticipantRecords) -> None:
        """Note the values that the archive has of one participant, unless it has none."""
        row = person.participant
        if row.excluded and not row.records:
            return
        names = self._study.protocol.attributes
        attributes: dict[str, object] = {name: row.attributes.get(name) for name in names}
        if row.start_weekday:
            attributes["(start weekday)"] = row.start_weekday
        values = self._people.values.get(row.participant_id, ())
        further = dict(zip(self._people.names, values, strict=False))
        states = [record.state for record in person.records if isinstance(record, DrawRow)]
        rarity.add_person(attributes, further, states)

    def _write_protocols(self) -> Iterator[ProtocolEntry]:
        """Write each version as it is stored, but for the time zone, and yield its entry."""
        for stored in studies.protocol_versions(self._db, self._study.id):
            # The study's zone is that of most of its participants.
            keys = json.loads(stored.document) | {"timezone": "UTC"}
            name = layout.protocol_file(stored.version)
            self._write(name, [json.dumps(keys, indent=2, ensure_ascii=False), "\n"])
            yield ProtocolEntry(format=stored.format, sha256=sha256_of(self._folder / name))

    def _manuscript(self) -> Mapping[str, str]:
        """Return the diagram, the baseline table and the methods, with the people file's part."""
        people = self._people.for_manuscript
        return manuscript_files(self._runtime, self._db, self._study, anonymous=True, people=people)

    def _notes(self, manifest: Manifest) -> Iterator[str]:
        """Yield what staff should know before they hand the archive on."""
        if not manifest.study_closed:
            yield "The study is not closed, so this is not final. It unblinds whoever reads it."
        if mismatches := self._findings.mismatches:
            yield (
                f"{mismatches:,} values in the database do not match, so the archive may not "
                "verify either. Run `rebandit verify` on the study."
            )
        protocol = self._study.protocol
        if self._people.outcome and not (protocol.arms or protocol.stages):
            yield (
                "The study has no arms to compare, so the scripts leave the primary outcome out. "
                "`rebandit analyze --distal` estimates a message's effect on it."
            )
