"""What the authors add to the record: who was screened, and what their own file says of people."""

import re
from typing import Annotated

from pydantic import Field

from app.tabular.numbers import DecimalMark
from app.tabular.reader import ReadOptions
from app.trial.fields import Input, Label, Whole

MAX_PEOPLE_BYTES = 32 * 1024 * 1024


class FlowOptions(Input):
    """What the diagram shows beyond the service's own counts."""

    screened: Annotated[Whole, Field(ge=0, le=10**9)] | None = Field(
        default=None, description="How many were assessed for eligibility, with those enrolled."
    )
    not_enrolled: list[Label] = Field(
        default=[],
        max_length=12,
        description="Why the others were not enrolled, each as `Declined to participate=12`.",
    )
    list_reasons: bool = Field(
        default=False, description="List what staff typed as they withdrew or excluded people."
    )


class PeopleOptions(Input):
    """What to take from a table with a row for each person, and how to read it."""

    outcome: Label | None = Field(default=None, description="The primary outcome's column.")
    controls: list[Label] = Field(
        default=[],
        max_length=100,
        description="The baseline columns that its analysis adjusts for, and so needs.",
    )
    columns: list[Label] = Field(
        default=[],
        max_length=100,
        description="Further columns. In both lists, `C(race)` reads numbers as categories.",
    )
    people_id: Label | None = Field(default=None, description="The column with the ids.")
    encoding: Label | None = None
    sheet: Label | None = None
    decimal: DecimalMark | None = None
    missing: list[Label] | None = Field(default=None, description="Codes for a missing value.")

    def read_options(self) -> ReadOptions:
        """Return what these options say of the file's format."""
        return ReadOptions(self.encoding, self.decimal, self.sheet, self.missing)


class ManuscriptOptions(FlowOptions, PeopleOptions):
    """What the diagram shows, and what it and the baseline table take from a people file."""


def names_in(written: str) -> list[str]:
    """Split a list of columns at commas and lines. A heading with a comma goes in quotes."""
    found = re.findall(r'\s*"([^"]*)"|([^,\r\n]+)', written)
    return [name for quoted, bare in found if (name := (quoted or bare).strip())]
