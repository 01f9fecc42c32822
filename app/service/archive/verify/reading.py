"""Read an archive's files into its declared rows, a participant at a time."""

import csv
import json
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from io import StringIO, TextIOWrapper
from itertools import islice
from typing import Any, TypeVar

from pydantic import ValidationError

from app.service.archive import layout
from app.service.archive.layout import Manifest, PolicyLine, Row
from app.service.archive.verify.files import ArchiveFiles, DamagedArchive
from app.service.audit.verify.findings import Findings, Place
from app.tabular.problems import quoted
from app.tabular.writer import without_text_mark
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.storage import read_document

Cells = dict[str, str]  # one row, by heading
_Row = TypeVar("_Row", bound=Row)
_ID = "participant_id"


def read_manifest(files: ArchiveFiles) -> Manifest:
    """Read archive.json, or refuse an archive in a format that this release does not know."""
    with _reading(layout.MANIFEST):
        fields: Any = json.loads(files.whole(layout.MANIFEST))
        if isinstance(fields, dict) and fields.get("format", layout.FORMAT) != layout.FORMAT:
            raise ValueError("a later release of reBandit wrote this format; verify with that one")
        return Manifest.model_validate(fields)


def read_protocols(files: ArchiveFiles, manifest: Manifest, findings: Findings) -> list[Protocol]:
    """Read each version of the protocol, and report one that is not as the manifest has it."""
    protocols = []
    for version, entry in enumerate(manifest.protocols, start=1):
        name = layout.protocol_file(version)
        with _reading(name):
            protocols.append(read_document(files.whole(name).decode("utf-8-sig"), entry.format))
        if files.checksums[name] != entry.sha256:
            detail = f"it does not have the checksum in {layout.MANIFEST}"
            findings.add(Place(protocol_version=version), name, detail)
    findings.checked["protocol versions"] = len(protocols)
    return protocols


def read_policies(files: ArchiveFiles) -> list[PolicyLine]:
    """Read every version of every model's policy."""
    lines = []
    with files.file(layout.POLICIES).open("rb") as file:
        for number, line in enumerate(file, start=1):
            with _reading(f"{layout.POLICIES}, line {number}"):
                lines.append(PolicyLine.model_validate_json(line))
    return lines


def numbered_rows(
    files: ArchiveFiles, name: str, headings: Iterable[str] | None = None
) -> Iterator[tuple[int, Cells]]:
    """Yield a table's rows with their numbers. If `headings` are given, refuse any others."""
    with _reading(name), files.file(name).open("rb") as file:
        rows = csv.reader(TextIOWrapper(file, encoding="utf-8-sig", newline=""), strict=True)
        found = list(map(without_text_mark, next(rows, [])))
        expected = found if headings is None else list(headings)
        if found != expected:
            differing = [heading for heading in expected + found if heading not in found]
            differing += [heading for heading in found if heading not in expected]
            which = f"as to {quoted(differing[0])}" if differing else "in their order"
            raise ValueError(f"its headings differ from an archive's {which}")
        for number, row in enumerate(rows, start=2):
            if len(row) != len(expected):
                raise ValueError(f"row {number} has {len(row)} cells, and not {len(expected)}")
            yield number, dict(zip(expected, map(without_text_mark, row), strict=True))


def first_row(files: ArchiveFiles, name: str) -> list[str]:
    """Return the cells below a small table's headings, which need not differ from each other."""
    with _reading(name):
        rows = csv.reader(StringIO(files.whole(name).decode("utf-8-sig"), newline=""))
        return next(islice(rows, 1, None), [])


def parsed(kind: type[_Row], number: int, cells: Cells) -> _Row:
    """Read the row with this number of a kind's file, in which an empty cell is a default."""
    with _reading(f"{kind.file}, row {number}"):
        return kind.model_validate({heading: cell for heading, cell in cells.items() if cell})


class ParticipantsRows:
    """One table, whose rows are taken a participant at a time, in the order of the ids."""

    def __init__(
        self, name: str, rows: Iterable[tuple[int, Cells]], ids: Container[str], findings: Findings
    ) -> None:
        self.count = 0
        self._rows = self._in_order(name, rows, ids, findings)
        self._next = next(self._rows, None)

    def take(self, participant_id: str) -> list[tuple[int, Cells]]:
        """Return one participant's rows, with their numbers."""
        taken = []
        while self._next and self._next[1][_ID] == participant_id:
            taken.append(self._next)
            self._next = next(self._rows, None)
        return taken

    def _in_order(
        self, name: str, rows: Iterable[tuple[int, Cells]], ids: Container[str], findings: Findings
    ) -> Iterator[tuple[int, Cells]]:
        """Yield the rows of known participants, and report the others. Refuse another order."""
        last_id = ""
        for number, cells in rows:
            self.count += 1
            if cells[_ID] not in ids:
                detail = f"row {number} is of nobody in {layout.ParticipantRow.file}"
                findings.add(Place(cells[_ID]), name, detail)
                continue
            if cells[_ID] < last_id:
                raise DamagedArchive(name, f"row {number} is out of the ids' order; was it sorted?")
            last_id = cells[_ID]
            yield number, cells


@contextmanager
def _reading(where: str) -> Iterator[None]:
    """Refuse the archive, and name this place, if the block finds something malformed."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        raise DamagedArchive(where, f"{field}: {first['msg']}" if field else first["msg"]) from None
    except UnicodeDecodeError:
        raise DamagedArchive(where, "it is not UTF-8; it may have been saved again") from None
    except (ValueError, csv.Error, RecursionError) as error:
        raise DamagedArchive(where, str(error)) from None
