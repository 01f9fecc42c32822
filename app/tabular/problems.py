"""What is wrong with a table, by row and column."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from app.trial.errors import Invalid

_IN_SUMMARY = 10  # a refusal's message lists so many problems


class CellProblem(NamedTuple):
    """What is wrong with one cell, or with a whole row if `column` is None."""

    row: int  # as a spreadsheet numbers it
    column: str | None
    cause: str

    def __str__(self) -> str:
        place = f"row {self.row}" + (f", column {self.column}" if self.column else "")
        return f"{place}: {self.cause}"


class BadTable(Invalid):
    """The refusal of a table, with the problems of its cells if there are any."""

    def __init__(self, detail: str, problems: Sequence[CellProblem] = ()) -> None:
        super().__init__("invalid_table", detail)
        self.problems = problems

    @classmethod
    def listing(cls, problems: Sequence[CellProblem]) -> "BadTable":
        """Build a refusal whose message lists the first problems, in order of row."""
        ordered = sorted(problems, key=lambda problem: problem.row)
        more = [f"and {len(ordered) - _IN_SUMMARY:,} more"] if len(ordered) > _IN_SUMMARY else []
        return cls("; ".join([*map(str, ordered[:_IN_SUMMARY]), *more]), ordered)


class UnclearColumn(BadTable):
    """A refusal that asks the user to say which column is meant."""

    def __init__(self, detail: str, choices: Mapping[str, str]) -> None:
        super().__init__(detail)
        self.choices = choices  # each heading, and the cell below it


class UnusedColumns(BadTable):
    """A refusal that asks the user whether some columns are to be read or ignored."""

    def __init__(self, detail: str, headings: Sequence[str]) -> None:
        super().__init__(detail)
        self.headings = headings


class SomeRowsBad(BadTable):
    """A refusal of some rows, which offers to import the other rows without them."""

    def __init__(self, whole: BadTable, others: int) -> None:
        self.good_row_count = others  # the number of good rows
        self.offer = f"to import the rest ({others:,}) and leave these out, use leave_out"
        super().__init__(f"{whole.detail}; {self.offer}", whole.problems)


def quoted(cell: object) -> str:
    """Quote a cell for a message, cut to 40 characters."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")
