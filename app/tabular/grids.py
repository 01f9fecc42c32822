"""The ways to see a file as rows of cells: one for each separator, or for each sheet."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from itertools import chain, pairwise
from typing import Any, NamedTuple

from app.tabular.numbers import YES_OR_NO
from app.tabular.problems import BadTable, CellProblem

MAX_INFLATED_BYTES = 64 * 1024 * 1024
_MAX_SHEET_CELLS = 20_000_000  # counting empty ones, which a few bytes can describe
_MAX_SHEET_ROWS = 1_048_576
_MAX_PIECE = 2 * 1024 * 1024
_PIECE_END = re.compile(rb"row>|si>")
_NEVER_READ = re.compile("^xl/(media|pivotCache|drawings|embeddings|calcChain)")
_MAX_LINE = 1_000_000
_END = "\x00"  # decoding lets no NUL through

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
        """1 or 0 if its label says yes or no, as "1. Yes" does, whatever its code."""
        return YES_OR_NO.get(re.sub(r"^[\W\d]+|[\W\d]+$", "", self.label).lower())


class Grid(NamedTuple):
    name: str  # the separator, or the sheet's name
    rows: Iterator[list[Cell]]


def text_grids(text: str) -> list[Grid]:
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's own hint
    separators = stated[1] if stated and stated[1] != '"' else ",;\t| "
    return [Grid(separator, _text_rows(text, separator)) for separator in separators]


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise BadTable("this is an .xls or a password-protected workbook: save it as .xlsx or CSV")
    if content.startswith((b"\x1f\x8b", b"%PDF")):
        raise BadTable("this is a compressed file or a PDF: give the table as CSV or .xlsx")
    return content.startswith(b"PK\x03\x04")


def sheet_grids(content: bytes) -> list[Grid]:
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
    # Reading stops at the size that a part declares, so the declarations can be trusted.
    if sum(part.file_size for part in archive.infolist()) > MAX_INFLATED_BYTES:
        raise BadTable(
            f"the workbook unpacks to more than {MAX_INFLATED_BYTES // 2**20} MiB: "
            "save the table as CSV"
        )
    # Rows and strings are read one at a time; all else at once, at many times its size.
    for part in archive.infolist():
        if part.file_size > _MAX_PIECE and not _NEVER_READ.search(part.filename):
            ends = [found.end() for found in _PIECE_END.finditer(archive.read(part))]
            if max(b - a for a, b in pairwise([0, *ends, part.file_size])) > _MAX_PIECE:
                raise BadTable("a part of the workbook is too large: save the table as CSV")


def _text_rows(text: str, separator: str) -> Iterator[list[Cell]]:
    # The reader lets an unclosed quote swallow the rest of the file, and so our last line too.
    lines = chain(_lines(text), [_END])
    number = 0
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            number += 1
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            yield list(row)
    except csv.Error:
        number += 1
    raise BadTable.listing([CellProblem(number, None, "a quote is not closed, or a cell is huge")])


def _lines(text: str) -> Iterator[str]:
    for line in re.finditer(r"[^\n]*\n|[^\n]+", text):
        if line.end() - line.start() > _MAX_LINE:
            raise csv.Error
        yield line[0]


def _sheet_rows(sheet: Any) -> Iterator[list[Cell]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    cells = 0
    try:
        for number, row in enumerate(sheet.iter_rows(), start=1):
            cells += len(row)
            if number > _MAX_SHEET_ROWS or cells > _MAX_SHEET_CELLS:
                raise BadTable("the sheet is too large: save the table alone, or as CSV")
            yield ["" if cell.value is None else _shown(cell) for cell in row]
    except BadTable:
        raise
    except Exception:
        raise BadTable("the workbook is damaged: save it again as .xlsx or CSV") from None


def _shown(cell: Any) -> Cell:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # 7, formatted to look like the id 007
    if type(value) in (int, float):
        return float(value)
    return value if isinstance(value, datetime) else str(value)
