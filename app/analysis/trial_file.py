"""A file with a trial's table. If it is one of our exports, every name in it is read as written."""

import io
import re
import sys
from collections.abc import Collection, Iterator
from typing import IO

from app.analysis.memory import check_memory
from app.tabular.grids import Cell
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions, TableFile, Wanted
from app.tabular.table import Table, is_missing
from app.tabular.writer import without_text_mark

Source = bytes | IO[bytes]  # a file's content, or an open file of text that is too long to hold

COMPONENT = "--component"
STEP = "--step"
KINDS_AS_FACTOR = "message"
# Every export has these after its states, in this order.
_AFTER_THE_STATES = [
    "protocol_version", "unavailable_reason", "excluded", "warm_up", "message",
    "message_probability", "reward_sent", "reward_revision",
]  # fmt: skip
_FACTOR_ENDINGS = ("", "_probability", "_position")
_STAGE_ENDINGS = ("", "_applies", "_drawn", "_period")
IN_BOUNDED_MEMORY = (
    "see the console's Results, which estimates a message's effect in bounded memory, as --arms "
    "and --stage do on an export as it was written"
)
_ROWS_IN_A_PART = 50_000
_BYTES_SAMPLED = 4 * 1024 * 1024
# What an analysis of a table that is read whole holds at its peak.
_BYTES_A_ROW = 400
_BYTES_A_CELL = 80
_PREFIXES = re.compile("^(rebandit_)*")  # an export adds them where a state has taken a name


class TrialFile(TableFile):
    """A table's file that knows whether it is an export, and then which columns are whose.

    In an export, a study's state may have taken the name of one of the export's own columns.
    """

    def __init__(self, source: Source, required: Wanted, stated: ReadOptions | None = None) -> None:
        super().__init__(source, required, stated)
        self.long_row_count = 0 if isinstance(source, bytes) else _estimated_lines(source)
        self._unprefixed = [_PREFIXES.sub("", cell) for cell in self.header.cells]
        self._states_end = self._last_place_of(_AFTER_THE_STATES)
        self.is_export = self._states_end is not None
        if self.is_export:
            self.header = self.header._replace(cells=[*map(without_text_mark, self.header.cells)])
            self._required = list(map(self._further_outcome_for, self._required))

    @property
    def comes_in_parts(self) -> bool:
        """Whether this is a long export with its commas, whose parts can each be read alone."""
        return bool(self.long_row_count) and self.is_export and self.header.grid.name == ","

    def design_column(self, column: Column) -> list[Column]:
        """Return a list of the column to read for a fact of the design, such as the arm.

        In an export, that is the export's own column of that heading, and never a state of that
        name. The list is empty if the export has none.
        """
        if self._states_end is None:
            return [column]
        after_states = range(self._states_end, len(self._unprefixed))
        matches = [index for index in after_states if self._unprefixed[index] == column.heading]
        return [Column(column.name, self.header.cells[index]) for index in matches[:1]]

    def design_columns(self, *headings: str) -> list[Column]:
        """Return `design_column` for each heading, named with two dashes in front, like "--arm"."""
        columns = (Column(f"--{heading}", heading) for heading in headings)
        return [match for column in columns for match in self.design_column(column)]

    def component_columns(self, component: str | None, *more: str) -> list[Column]:
        """Return the component's column to read; for an export, also the design columns `more`.

        Another table's column `component` counts only if a component is asked for.
        """
        if self.is_export:
            return self.design_columns("component", *more)
        return self.design_columns("component") if component else []

    def factor_headings(self, factor: str) -> list[str]:
        """Return the headings of a factor's level, of its probability and of its position.

        In an export without a factor called `message`, that name means the kinds of message.
        """
        usual = [f"factor_{factor}{ending}" for ending in _FACTOR_ENDINGS]
        first = self._last_place_of(usual) if self.is_export else None
        if first is None and self.is_export and factor == KINDS_AS_FACTOR:
            kinds = self.design_columns("message", "message_probability")
            return [*(column.heading for column in kinds), usual[-1]]
        return usual if first is None else self.header.cells[first : first + len(usual)]

    def stage_headings(self, stage: str) -> list[str]:
        """Return the headings of a stage's arm, and of whether it applies, was drawn, and when."""
        usual = [f"stage_{stage}{ending}" for ending in _STAGE_ENDINGS]
        if not self.is_export:
            return usual
        first = self._last_place_of(usual)
        if first is None:
            named = (re.fullmatch("stage_(.*)_applies", cell) for cell in self._unprefixed)
            known = ", ".join(quoted(match[1]) for match in named if match) or "none"
            raise BadTable(f"--stage: the export has no stage {quoted(stage)}; it has {known}")
        return self.header.cells[first : first + len(usual)]

    def read(
        self,
        also_required: Wanted = (),
        optional: Wanted = (),
        max_rows: int = sys.maxsize,
        untrimmed: Collection[str] = (),
    ) -> Table:
        """Read the columns. An export's text loses its apostrophes, and is taken exactly."""
        columns = len(self._required) + len(also_required) + len(optional)
        needed = self.long_row_count * (_BYTES_A_ROW + _BYTES_A_CELL * columns)
        check_memory(needed, f"analysing about {self.long_row_count:,} rows", IN_BOUNDED_MEMORY)
        if not self.is_export:
            return super().read(also_required, optional, max_rows, untrimmed)
        table = super().read(also_required, [*optional, *self._often_blank], max_rows, untrimmed)
        return self._as_exported(table, untrimmed)

    def read_parts(
        self, also_required: Wanted, optional: Wanted, untrimmed: Collection[str]
    ) -> Iterator[Table]:
        """Read an export as `read` does, but yield its rows a part at a time."""
        optional = [*optional, *self._often_blank]
        has_rows = False
        for part in self.read_in_parts(optional, _ROWS_IN_A_PART, also_required, untrimmed):
            part.raise_problems()
            if part.rows:
                has_rows = True
                yield self._as_exported(part, untrimmed)
        if not has_rows:
            raise self.no_rows()

    @property
    def _often_blank(self) -> list[Column]:
        """The columns of numbers that show how an export's empty cells are written."""
        return [
            column._replace(name=f"--blanks in {column.name}")
            for column in self.design_columns("reward_revision", "message_probability")
        ]

    def _as_exported(self, table: Table, untrimmed: Collection[str]) -> Table:
        """Make a table of an export's rows take its text exactly, without the apostrophes."""
        # A program that saved the export again may have written NA or the like in its empty cells.
        cells = {cell for column in self._often_blank for cell in table.columns.pop(column.name)}
        table.exact_blanks = {"", *(str(cell) for cell in cells if is_missing(cell))}
        table.stated_mark = table.stated_mark or ("point" if table.comma_separated else None)
        for name in table.columns.keys() - untrimmed:
            table.columns[name] = list(map(_unmarked, table.columns[name]))
        return table

    def _further_outcome_for(self, column: Column) -> Column:
        """Return the export's `outcome_mood` for `--outcome mood`, and any other column unchanged.

        A column with exactly the heading `mood` comes first.
        """
        if column.name != "--outcome" or column.heading in self.header.cells:
            return column
        further = self.design_column(Column(column.name, f"outcome_{column.heading}"))
        return further[0] if further else column

    def _last_place_of(self, headings: list[str]) -> int | None:
        """Return the index at which these headings last stand side by side, or None."""
        starts = reversed(range(len(self._unprefixed)))
        size = len(headings)
        return next(
            (start for start in starts if self._unprefixed[start : start + size] == headings), None
        )


def _estimated_lines(file: IO[bytes]) -> int:
    """Estimate the number of lines in a file, from their lengths at its start."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    beginning = file.read(_BYTES_SAMPLED)
    return round(len(beginning.splitlines()) * size / len(beginning))


def _unmarked(cell: Cell) -> Cell:
    """Remove the apostrophe that an export puts before text that looks like a formula."""
    return without_text_mark(cell) if isinstance(cell, str) else cell


def keep_component(table: Table, name: str | None) -> None:
    """Keep only the rows of this component. Refuse an unknown name, or none among several."""
    if COMPONENT not in table.columns:
        if name:
            raise BadTable("--component: the table has no column `component`")
        return
    labels = table.labels(COMPONENT)
    components = sorted(set(labels))
    listing = ", ".join(map(quoted, components[:20]))
    if name is None and len(components) > 1:
        raise BadTable(f"the table has the components {listing}; name one with --component")
    if name not in (None, *components):
        raise BadTable(f"--component: must be one of {listing}")
    table.keep_rows([position for position, label in enumerate(labels) if name in (None, label)])
