"""Check a whole archive, in bounded memory, and say what its files cannot show."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

from app.service.archive import layout
from app.service.archive.checksums import digest_of
from app.service.archive.coverage import unchecked
from app.service.archive.layout import DrawRow, ExclusionRow, ParticipantRow, PlanRow, RewardRow
from app.service.archive.verify import reading
from app.service.archive.verify.counts import CountsCheck
from app.service.archive.verify.decisions_table import DecisionsCheck
from app.service.archive.verify.files import ArchiveFiles, DamagedArchive, opened_archive
from app.service.archive.verify.histories import ParticipantReplay
from app.service.archive.verify.learning import ModelReplay
from app.service.archive.verify.reading import Cells, ParticipantsRows, parsed
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.versions import DAMAGE_ERRORS
from app.service.learners import learners_of
from app.trial.assignment.rules import Rules, rules_for
from app.trial.protocol.stages import Pathway

_ROWS_AT_ONCE = 20_000
_MATRIX_ENTRIES_AT_ONCE = 2_000_000
_ALWAYS_UNSHOWN = (
    "Without the seed, nothing shows that the draws came from it, or that arms were drawn fairly.",
    "Without times, nothing shows that availability followed the rules, that a decision read the "
    "latest policy, how many points a budget had left, or what a block of the day had spent.",
)


def verify_archive(
    path: Path,
    findings: Findings,
    on_progress: Callable[[int, int], None],
    quoted_digest: str | None = None,
) -> str:
    """Check an archive's folder or zip, put the results in `findings`, and return its digest.

    `on_progress` gets the number of participants done, and their total.
    """
    with opened_archive(path, findings) as files, np.errstate(all="ignore"):
        digest = digest_of(files.checksums)
        if quoted_digest not in (None, digest):
            findings.add(Place(), "digest", "it is not the one given, so some file has changed")
        replay = _ArchiveReplay(files, findings)
        replay.run(on_progress)
    findings.limits += replay.limits()
    if quoted_digest is None:
        findings.is_whole = False
        findings.limits.append("To rule out a later change to those, give the paper's --digest.")
    elif quoted_digest == digest:
        findings.limits.append("The digest is the one given, so none of those has changed since.")
    return digest


class _ArchiveReplay:
    """Reads all the tables side by side, and checks a batch of participants at a time."""

    def __init__(self, files: ArchiveFiles, findings: Findings) -> None:
        self._files = files
        self._findings = findings
        self._manifest = reading.read_manifest(files)
        self._protocols = protocols = reading.read_protocols(files, self._manifest, findings)
        try:
            learners = [learners_of("", protocol) for protocol in protocols]
            by_model = {name: [own[name] for own in learners] for name in learners[0]}
            widest = max(own.model.width for versions in by_model.values() for own in versions)
            self._table = DecisionsCheck(protocols, findings)
        except DAMAGE_ERRORS:
            raise DamagedArchive("the protocols", "they describe no trial's models") from None
        self._most_people = _MATRIX_ENTRIES_AT_ONCE // widest**2 + 1
        policies = reading.read_policies(files)
        self._models = {
            name: ModelReplay(own, [line for line in policies if line.component == name], findings)
            for name, own in by_model.items()
        }
        self._used_erased = any(line.used_erased for line in policies)
        self._people = CountsCheck(files, self._manifest, list(protocols[-1].arms), findings)
        self._rules_of = cache(self._rules_for)
        self._rows = {layout.POLICIES: len(policies)}  # how many each file was found to have
        self._counts: Counter[str] = Counter()

    def run(self, on_progress: Callable[[int, int], None]) -> None:
        """Check every participant, then the policies, and then that no file lacks a row."""
        ids = self._participant_ids()
        headings = {kind.file: list(kind.model_fields) for kind in layout.ROW_KINDS}
        headings[layout.DECISIONS] = list(self._table.headings.values())
        tables = {
            name: ParticipantsRows(
                name, reading.numbered_rows(self._files, name, own), ids, self._findings
            )
            for name, own in headings.items()
        }
        batch: list[tuple[ParticipantReplay, list[Cells]]] = []
        exclusions: list[ExclusionRow] = []
        rows_in_batch = 0
        for done, who in enumerate(ids, start=1):
            rows = {name: table.take(who) for name, table in tables.items()}
            batch.append((self._replayed(rows), [cells for _, cells in rows[layout.DECISIONS]]))
            exclusions += [parsed(ExclusionRow, *row) for row in rows[ExclusionRow.file]]
            rows_in_batch += sum(map(len, rows.values()))
            if done == len(ids) or rows_in_batch > _ROWS_AT_ONCE or len(batch) > self._most_people:
                self._check_batch(batch, exclusions)
                batch, exclusions, rows_in_batch = [], [], 0
                on_progress(done, len(ids))
        for model in self._models.values():
            model.finish()
            if model.unchecked_versions and not self._manifest.erased:
                self._findings.add(Place(), "used_erased", f"{layout.MANIFEST} has nobody erased")
        self._people.finish()
        self._rows |= {name: table.count for name, table in tables.items()}
        for name, count in self._rows.items():
            if (listed := self._manifest.rows.get(name)) != count:
                detail = f"it has {count:,} rows, and {layout.MANIFEST} says {listed}"
                self._findings.add(Place(), name, detail)

    def limits(self) -> Iterator[str]:
        """Yield sentences that count, and name, what the replay could not check."""
        yield str(self._people.head_count())
        models = self._models.values()
        rewards = self._counts["rewards"]
        if unused := rewards - sum(model.checked_rewards for model in models):
            yield (
                f"Rewards that no checked policy used: {unused:,} of {rewards:,}, such as the "
                "last day's, or a fixed arm's. They were only compared between the files."
            )
        if unread := self._counts["unread states"]:
            yield (
                f"Decisions whose probability did not depend on their state: {unread:,}. Unless "
                "their reward was learned from, what was reported there was only compared."
            )
        if fallbacks := self._counts["fallbacks"]:
            yield f"Decisions at which the policy is said to have failed: {fallbacks:,}."
        if versions := sum(model.unchecked_versions for model in models):
            yield (
                f"Policy versions that learned from people who were erased since: {versions:,}. "
                "Their pooled estimates were taken as they are, and each person's computed anew."
            )
        yield from _ALWAYS_UNSHOWN
        yield from unchecked(self._files.checksums, self._protocols, self._used_erased)

    def _participant_ids(self) -> dict[str, None]:
        """Return the ids of participants.csv in order, or refuse it if one comes twice."""
        name = ParticipantRow.file
        rows = reading.numbered_rows(self._files, name, ParticipantRow.model_fields)
        ids = [cells["participant_id"] for _, cells in rows]
        if ids != sorted(set(ids)):
            raise DamagedArchive(name, "an id comes twice, or out of order; was it sorted?")
        return dict.fromkeys(ids)

    def _rules_for(self, version: int, pathway: Pathway, component: str | None) -> Rules:
        """Return the rules of a pathway and a component, under a version of the protocol."""
        return rules_for(self._protocols[version - 1], pathway, component)

    def _replayed(self, rows: dict[str, list[tuple[int, Cells]]]) -> ParticipantReplay:
        """Replay the history in one participant's rows, which are given by file."""
        participant = parsed(ParticipantRow, *rows[ParticipantRow.file][0])
        person = ParticipantReplay(participant, self._protocols, self._rules_of, self._findings)
        kinds = (DrawRow, RewardRow, PlanRow)
        person.run([parsed(kind, *row) for kind in kinds for row in rows[kind.file]])
        return person

    def _check_batch(
        self, batch: list[tuple[ParticipantReplay, list[Cells]]], exclusions: list[ExclusionRow]
    ) -> None:
        """Check some participants under every policy, and then their rows of decisions.csv."""
        people = [person for person, _ in batch]
        for component, model in self._models.items():
            left_out = defaultdict(set)
            for row in exclusions:
                if row.component == component:
                    left_out[row.participant_id].add(row.policy_version)
            model.check_batch(people, left_out)
        for person, rows in batch:
            self._table.check(person, rows)
            self._people.add(person.participant, rows, self._table.headings.get("arm_drawn", ""))
            self._count(person, rows)

    def _count(self, person: ParticipantReplay, rows: list[Cells]) -> None:
        """Add one participant to the counts of what was checked, and of what could not be."""
        checked = self._findings.checked
        checked["decisions"] += len(person.draws)
        checked["rewards"] += sum(map(len, person.rewards.values()))
        self._counts["rewards"] += sum(bool(cells["reward"]) for cells in rows)
        for draw in person.draws.values():
            is_read = draw.assignment and draw.assignment.advantage_mean is not None
            self._counts["unread states"] += bool(draw.row.state) and not is_read
            self._counts["fallbacks"] += draw.row.fallback
