"""Read a file's measurements, and give them back one person at a time.

The rows can come in any order. They are dealt out to temporary files by person, so that only a
small share of them is in memory at once.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from tempfile import TemporaryFile
from typing import IO, Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from app.service.imports.options import (
    DATE_COLUMN,
    MAX_ROWS,
    ImportOptions,
    components_meant,
)
from app.service.imports.problems import Problems
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.decisions import imports
from app.tabular.parts import TableInParts
from app.tabular.problems import BadTable, CellProblem, quoted
from app.tabular.table import Table
from app.trial.participants.enrolment_notes import normalised_id

_PILES = 32
_LARGEST_VALUE = 1e15
# `time` is in seconds since 1970: in UTC, or by the person's own clock if `is_local`.
_ROW = np.dtype(
    [("person", "i4"), ("row", "i4"), ("time", "f8"), ("value", "f8"), ("is_local", "?")]
)

Rows = NDArray[Any]  # of the type `_ROW`


class Measurements:
    """The rows of a file that have a value, and what was noticed in reading them."""

    def __init__(
        self, options: ImportOptions, takes_data: dict[str, bool], piles: list[IO[bytes]]
    ) -> None:
        self._options = options
        self._takes_data = takes_data
        self._ids = list(takes_data)
        self._numbers = {participant_id: number for number, participant_id in enumerate(self._ids)}
        self._lookalikes = {normalised_id(known): known for known in self._ids}
        self._piles = piles
        self.sha256 = ""
        self.headings: dict[str, str] = {}
        self.problems = Problems(options.leave_out)
        self.withdrawn: set[str] = set()  # those in the file whose data is no longer taken
        self.counts = Counter[str]()  # of all `rows`, and those `blank`, `negative` or `in_utc`

    def read(self, file: IO[bytes]) -> None:
        """Read the whole file. Refuse it if it cannot be read, or once it has too many problems."""
        options = self._options
        file.seek(0)
        digest = hashlib.sha256()
        for piece in iter(partial(file.read, 2**20), b""):
            digest.update(piece)
        self.sha256 = digest.hexdigest()
        table = TableInParts(
            file, options.columns, [DATE_COLUMN], options.stated, options.date_order, MAX_ROWS
        )
        for part in table:
            self.counts["rows"] += len(part.rows)
            self.headings = part.headings
            self._read_part(table, part)

    def by_person(self) -> Iterator[tuple[str, Rows]]:
        """Yield each participant's id and rows, which are in the file's order."""
        for pile in self._piles:
            pile.seek(0)
            rows = np.frombuffer(pile.read(), _ROW)
            rows = rows[np.argsort(rows["person"], kind="stable")]
            numbers, starts = np.unique(rows["person"], return_index=True)
            for number, own_rows in zip(numbers, np.split(rows, starts[1:]), strict=False):
                yield self._ids[number], own_rows

    def _read_part(self, table: TableInParts, part: Table) -> None:
        """Check one part's rows, and add those that have a value to the piles."""
        for problem in part.problems:  # nobody can tell whose a broken row is
            self.problems.add(None, problem)
        part.problems.clear()
        ids = self._keep_those_who_take_data(part)
        moments = table.moments(part, "time", DATE_COLUMN.name)
        values = table.numbers(part, "value")
        times = self._options.times
        rows = []
        for position, (moment, value) in enumerate(zip(moments, values, strict=True)):
            if value is None:
                self.counts["blank"] += 1
            elif abs(value) > _LARGEST_VALUE:
                part.add_problem(position, "value", f"{value:g} is too large to be a measurement")
            elif moment:
                seconds, has_offset = moment
                if not (has_offset or times):
                    raise _times_unstated(part, position)
                person = self._numbers[ids[position]]
                is_local = times == "local" and not has_offset
                rows.append((person, part.rows[position], seconds, value, is_local))
        id_in_row = dict(zip(part.rows, ids, strict=True))
        for problem in part.problems:
            self.problems.add(id_in_row[problem.row], problem)
        self._deal(np.array(rows, _ROW))

    def _keep_those_who_take_data(self, part: Table) -> list[str]:
        """Drop the rows of all but the participants whose data is taken, and return their ids."""
        ids = part.labels("id")
        if not self._takes_data.keys() >= set(ids):
            pairs = zip(ids, part.whole_ids(ids), strict=True)
            ids = [
                written if written in self._takes_data else normalize("NFC", whole)
                for written, whole in pairs
            ]
        kept = []
        for position, participant_id in enumerate(ids):
            takes_data = self._takes_data.get(participant_id)
            if takes_data:
                kept.append(position)
            elif takes_data is False:
                self.withdrawn.add(participant_id)
            elif not self.problems.has_named(participant_id):
                cause = self._why_unknown(participant_id)
                problem = CellProblem(part.rows[position], part.display_names["id"], cause)
                self.problems.add(participant_id or None, problem, is_enrolled=False)
        part.keep_rows(kept)
        return [ids[position] for position in kept]

    def _why_unknown(self, written: str) -> str:
        """Return what is wrong with an id that no participant has."""
        if not written:
            return "it is blank"
        similar = self._lookalikes.get(normalised_id(written))
        return f"{quoted(written)} is not enrolled" + (f", but {similar!r} is" if similar else "")

    def _deal(self, rows: Rows) -> None:
        """Add each row to its person's pile."""
        self.counts["negative"] += int((rows["value"] < 0).sum())
        self.counts["in_utc"] += int((~rows["is_local"]).sum())
        pile_of = rows["person"] % len(self._piles)
        for number in np.unique(pile_of):
            self._piles[number].write(rows[pile_of == number].tobytes())


@contextmanager
def measurements_in(
    runtime: Runtime, study: Study, file: IO[bytes], options: ImportOptions
) -> Iterator[Measurements]:
    """Read a seekable file, and yield its measurements, which last until the block ends."""
    components_meant(study.protocol, options)  # these refusals need not wait for a long file
    with runtime.jobs.connect() as db:
        studies.get(db, study.id).check_open()
        takes_data = imports.takers_of_data(db, study.id)
    with ExitStack() as stack:
        piles: list[IO[bytes]] = [stack.enter_context(TemporaryFile()) for _ in range(_PILES)]
        measurements = Measurements(options, takes_data, piles)
        measurements.read(file)
        yield measurements


def _times_unstated(part: Table, position: int) -> BadTable:
    """Return the refusal of a time without an offset, where the user has not said what it is."""
    cause = (
        f"{quoted(part.columns['time'][position])} has no offset, so it may be UTC or the person's "
        "local time; say which with times: utc or local"
    )
    return BadTable.listing([CellProblem(part.rows[position], part.display_names["time"], cause)])
