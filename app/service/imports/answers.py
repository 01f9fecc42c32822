"""What an import tells its user."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from app.service.answers import Answer

WhyLeft = Literal[
    "no_rows", "not_over", "earlier", "cut_off", "unclear_time", "no_moment", "retracted",
    "corrected_by_hand",
]  # fmt: skip
WHY_LEFT: dict[WhyLeft, str] = {
    "no_rows": "no row lies in the window",
    "not_over": "the person's rows do not yet reach the window's end",
    "earlier": "the window is over before the person's first row",
    "cut_off": "the person's rows begin within the window",
    "unclear_time": "the local time is unclear, through a change of clocks or of zone",
    "no_moment": "the point has no known moment",
    "retracted": "the value was retracted",
    "corrected_by_hand": "this value was corrected by hand",
}


class ImportedValue(Answer):
    """One point's value from the file."""

    participant_id: str
    index: int
    moment: datetime = Field(description="Where its window begins.")
    rows: int = Field(description="How many were summed.")
    value: float
    replaces: float | None = Field(description="The stored value, if this is a correction.")


class LeftOutProblem(Answer):
    """A problem for which a person's rows were left out."""

    row: int
    column: str | None
    cause: str


class ImportedOutcomes(Answer):
    """What an import of outcomes did or, in a dry run, would do."""

    dry_run: bool
    sha256: str = Field(description="Of the file.")
    rows: int
    participants: int = Field(description="Those whose rows were used.")
    new: int = Field(description="The points that get their first value.")
    corrected: int
    unchanged: int
    left_alone: dict[WhyLeft, int] = Field(description="Those people's other points, by cause.")
    values: list[ImportedValue] = Field(description="Up to 50 corrections, and 50 new values.")
    left_out: list[LeftOutProblem] = Field(description="With `leave_out`: up to 1,000 problems.")
    warnings: list[str] = Field(description="Likely mistakes.")
    notes: list[str] = Field(description="How the file was read.")
    finished: bool = Field(
        default=True,
        description="False if the database failed after accepting it: the service stores the rest.",
    )

    @property
    def summary(self) -> str:
        """A sentence that counts what is stored."""
        verb = "Would store" if self.dry_run else "Stored"
        return (
            f"{verb} {self.new:,} new and {self.corrected:,} corrected values, from "
            f"{self.rows:,} rows; {self.unchanged:,} unchanged."
        )

    @property
    def causes(self) -> list[str]:
        """A sentence for each cause for which points were left alone."""
        return [
            f"{count:,} left alone: {WHY_LEFT[cause]}." for cause, count in self.left_alone.items()
        ]
