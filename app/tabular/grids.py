"""The ways to see a file as rows of cells: one for each separator, or for each sheet."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import chain, pairwise
from typing import Any, NamedTuple

from app.tabular.numbers import YES_OR_NO
from app.tabular.problems import BadTable, CellProblem

MAX_INFLATED_BYTES = 64 * 1024 * 1024
_MAX_SHEET_CELLS = 20_000_000  # counting empty ones, which a few bytes can describe
_MAX_SHEET_ROWS = 1_048_576
_MAX_PIECE = 2 * 1024 * 1024  # bytes of a workbook's XML that are parsed at once
_PIECE_END = re.compile(rb"row>|si>")
_NEVER_READ = re.compile("^xl/(media|pivotCache|drawings|embeddings|calcChain)")
_MAX_LINE = 1_000_000
_LINE = re.compile(r"[^\n]*\n")
_END = "\x00"  # marks the end of a text, which is safe because decoding lets no NUL through

Cell = str | float | datetime


class Labelled(float):
    """A code that a statistics program shows as a word, such as 2 for "Boston"."""

    label: str

    def __new__(cls, value: float, label: str) -> "Labelled":
        cell = super().__new__(cls, value)
        cell.label = label
        return cell

    @property
    def yes_or_no(self) -> float | None:
        """The value 1 or 0 if the label says yes or no, as "1. Yes" does, whatever the code."""
        return YES_OR_NO.get(re.sub(r"^[\W\d]+|[\W\d]+$", "", self.label).lower())


class Grid(NamedTuple):
    """A file's rows of cells, as one separator splits them or as one sheet holds them."""

    name: str  # the separator, or the sheet's name
    rows: Iterator[list[Cell]]


def text_grids(pieces: Callable[[], Iterable[str]]) -> list[Grid]:
    """Return a grid for each usual separator, or only for the one that the first line names.

    Each call of `pieces` gives the text from its start, in one piece or in many.
    """
    hint = re.match(r'"?sep=(.)"?\n', next(iter(pieces())), re.IGNORECASE)  # Excel's own hint
    separators = hint[1] if hint and hint[1] != '"' else ",;\t| "
    return [Grid(separator, _text_rows(pieces(), separator)) for separator in separators]


def is_workbook(content: bytes) -> bool:
    """Whether the file is an xlsx workbook. Refuse an .xls, a gzip file or a PDF."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadTable("this is an .xls or a password-protected workbook: save it as .xlsx or CSV")
    if content.startswith((b"\x1f\x8b", b"%PDF")):
        raise BadTable("this is a compressed file or a PDF: give the table as CSV or .xlsx")
    return content.startswith(b"PK\x03\x04")


def sheet_grids(content: bytes) -> list[Grid]:
    """Return a grid for each visible sheet of an xlsx workbook."""
    import openpyxl  # slow to load, and few files need it

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(archive)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except BadTable:
        raise
    except Exception:  # a damaged archive can fail anywhere in zipfile, the XML parser or openpyxl
        raise BadTable("this is not a whole .xlsx workbook: save it as .xlsx or CSV") from None
    return [Grid(sheet.title, _sheet_rows(sheet)) for sheet in sheets]


def _check_size(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would take too much memory to unpack or to parse."""
    # Reading stops at the size that a member declares, so the declarations can be trusted.
    if sum(member.file_size for member in archive.infolist()) > MAX_INFLATED_BYTES:
        raise BadTable(
            f"the workbook unpacks to more than {MAX_INFLATED_BYTES // 2**20} MiB: "
            "save the table as CSV"
        )
    # Rows and strings are read one at a time; all else at once, at many times its size.
    for member in archive.infolist():
        if member.file_size > _MAX_PIECE and not _NEVER_READ.search(member.filename):
            ends = [match.end() for match in _PIECE_END.finditer(archive.read(member))]
            if (
                max(end - start for start, end in pairwise([0, *ends, member.file_size]))
                > _MAX_PIECE
            ):
                raise BadTable("a part of the workbook is too large: save the table as CSV")


def _text_rows(pieces: Iterable[str], separator: str) -> Iterator[list[Cell]]:
    """Yield the rows of separated text. Refuse an unclosed quote or a huge cell."""
    # The reader lets an unclosed quote swallow the rest of the file, and so our last line too.
    lines = chain(_lines(pieces), [_END])
    row_number = 0
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            row_number += 1
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            yield list(row)
    except csv.Error:
        row_number += 1
    raise BadTable.listing(
        [CellProblem(row_number, None, "a quote is not closed, or a cell is huge")]
    )


def _lines(pieces: Iterable[str]) -> Iterator[str]:
    """Yield the text's lines with their line ends. Raise `csv.Error` at one that is too long."""
    unfinished = ""
    for piece in pieces:
        text = unfinished + piece
        end = text.rfind("\n") + 1
        for line in _LINE.finditer(text, 0, end):
            if line.end() - line.start() > _MAX_LINE:
                raise csv.Error
            yield line[0]
        if len(text) - end > _MAX_LINE:
            raise csv.Error
        unfinished = text[end:]
    if unfinished:
        yield unfinished


def _sheet_rows(sheet: Any) -> Iterator[list[Cell]]:
    """Yield a worksheet's rows. Refuse a sheet that is damaged or too large."""
    sheet.reset_dimensions()  # some programs state them wrongly
    cell_count = 0
    try:
        for row_number, row in enumerate(sheet.iter_rows(), start=1):
            cell_count += len(row)
            if row_number > _MAX_SHEET_ROWS or cell_count > _MAX_SHEET_CELLS:
                raise BadTable("the sheet is too large: save the table alone, or as CSV")
            yield ["" if cell.value is None else _cell_value(cell) for cell in row]
    except BadTable:
        raise
    except Exception:
        raise BadTable("the workbook is damaged: save it again as .xlsx or CSV") from None


def _cell_value(cell: Any) -> Cell:
    """Return a worksheet cell as a number, date or text, keeping zeros that its format adds."""
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # 7, formatted to look like the id 007
    if type(value) in (int, float):
        return float(value)
    return value if isinstance(value, datetime) else str(value)
