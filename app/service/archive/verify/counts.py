"""Hold the counts in consort.csv and baseline.csv to the participants that the archive has."""

from collections import Counter
from collections.abc import Iterator, Sequence

from app.service.archive import layout
from app.service.archive.head_count import HeadCount
from app.service.archive.layout import Manifest, ParticipantRow
from app.service.archive.verify import reading
from app.service.archive.verify.files import ArchiveFiles, DamagedArchive
from app.service.archive.verify.reading import Cells
from app.service.audit.verify.findings import Findings, Place
from app.service.manuscript import consort

_CONSORT = "consort.csv"
_BASELINE = "baseline.csv"


class CountsCheck:
    """Counts the participants by arm. Give it everyone, and then finish."""

    def __init__(
        self, files: ArchiveFiles, manifest: Manifest, arms: Sequence[str], findings: Findings
    ) -> None:
        self._files = files
        self._manifest = manifest
        self._arms = list(arms)
        self._findings = findings
        self._complete = set(self._complete_cases())
        # By arm, which is "" in a study without arms.
        self._included: Counter[str] = Counter()
        self._excluded: Counter[str] = Counter()
        self._analysed: Counter[str] = Counter()
        self._not_drawn: Counter[str] = Counter()
        self._unknown: Counter[str] = Counter()  # whether drawn, for lack of rows

    def add(self, participant: ParticipantRow, rows: Sequence[Cells], drawn_heading: str) -> None:
        """Count one participant, with their rows of decisions.csv."""
        arm = participant.arm or ""
        (self._excluded if participant.excluded else self._included)[arm] += 1
        if not rows:
            self._unknown[arm] += 1
            return
        self._not_drawn[arm] += rows[0].get(drawn_heading) == "0"
        if self._manifest.primary_analysis:
            self._analysed[arm] += participant.participant_id in self._complete
        else:
            self._analysed[arm] += any(cells["reward"] for cells in rows)

    def head_count(self) -> HeadCount:
        """Return how many people were found, with those whom the archive only counts."""
        return HeadCount(
            included=self._included.total(),
            excluded=self._excluded.total(),
            erased=self._manifest.erased,
            always_excluded=self._manifest.always_excluded,
        )

    def finish(self) -> None:
        """Report each count of the two files that differs from the archive's own."""
        boxes = list(self._boxes())
        erased = sum(self._check_arm(arm, boxes) for arm in self._arms or [""])
        self._compare(f"those erased in {_CONSORT}", erased, self._manifest.erased)
        enrolled = sum(count for cells, count in boxes if cells["section"] == "Enrolment")
        everyone = self._included.total() + self._excluded.total() + self._manifest.erased
        self._compare(f"those enrolled in {_CONSORT}", enrolled, everyone)
        sizes = [*(self._included[arm] for arm in self._arms), self._included.total()]
        stated = reading.first_row(self._files, _BASELINE)[-len(sizes) :]
        self._compare(f"the participants in {_BASELINE}", stated, list(map(str, sizes)))

    def _check_arm(self, arm: str, boxes: list[tuple[Cells, int]]) -> int:
        """Check one arm's counts in the diagram, and return how many it says were erased."""

        def stated(label: str) -> int:
            """Return the count of the arm's box whose label begins so."""
            own = (box for box in boxes if box[0]["arm"] == arm)
            return sum(count for cells, count in own if cells["label"].startswith(label))

        erased = stated(consort.ERASED)
        allocated = self._included[arm] + self._excluded[arm] + erased
        fewest = self._not_drawn[arm]
        most = fewest + self._unknown[arm] + erased
        expected = {
            consort.ALLOCATED: allocated,
            consort.NOT_RANDOMISED: min(max(stated(consort.NOT_RANDOMISED), fewest), most),
            consort.EXCLUDED: self._excluded[arm],
            consort.ANALYSED: self._analysed[arm],
            consort.NOT_ANALYSED: allocated - self._analysed[arm],
        }
        for label, count in expected.items():
            where = f" of the arm {arm!r}" if arm else ""
            self._compare(f"{label!r}{where} in {_CONSORT}", stated(label), count)
        return erased

    def _compare(self, name: str, stated: object, found: object) -> None:
        """Report a count that is not what was found."""
        self._findings.compare(Place(), {name: stated}, {name: found})

    def _boxes(self) -> Iterator[tuple[Cells, int]]:
        """Yield the diagram's counts that are part of no other, each with its row."""
        for number, cells in reading.numbered_rows(self._files, _CONSORT, consort.CSV_HEADINGS):
            if not (cells["participants"].isdecimal() and len(cells["participants"]) < 12):
                raise DamagedArchive(_CONSORT, f"row {number} has no count")
            if cells["depth"] == "0":
                yield cells, int(cells["participants"])

    def _complete_cases(self) -> Iterator[str]:
        """Yield the ids of those who have the primary outcome and all its controls."""
        if needed := self._manifest.primary_analysis:
            for _, cells in reading.numbered_rows(self._files, layout.PEOPLE):
                if all(map(cells.get, needed)):
                    yield cells.get("participant_id", "")
