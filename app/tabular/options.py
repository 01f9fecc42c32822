"""The options by which the sender of a file settles what it leaves ambiguous."""

from pydantic import Field

from app.tabular.dates import DateOrder
from app.tabular.numbers import DecimalMark
from app.tabular.reader import ReadOptions
from app.trial.fields import Input, Label


class FormatOptions(Input):
    """How a file writes its dates, its text and its numbers."""

    date_order: DateOrder | None = None
    encoding: Label | None = None
    sheet: Label | None = None
    decimal: DecimalMark | None = None
    missing: list[Label] | None = Field(default=None, description="Codes for a missing value.")

    @property
    def stated(self) -> ReadOptions:
        """What the user has stated about the file's format, for the table reader."""
        return ReadOptions(self.encoding, self.decimal, self.sheet, self.missing)
