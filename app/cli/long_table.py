"""The options that name a long table's columns, and what is said of them afterwards."""

from collections.abc import Mapping
from typing import Annotated

import typer

from app.analysis.long_table import Roles

EXPORT = Roles()
_PANEL = "If a column has an unusual name"

Id = Annotated[str, typer.Option("--id", help="The participant's.", rich_help_panel=_PANEL)]
Outcome = Annotated[str, typer.Option(help="The outcome's.", rich_help_panel=_PANEL)]
Action = Annotated[str, typer.Option(help="The one with 1 for a message.", rich_help_panel=_PANEL)]
Probability = Annotated[
    str, typer.Option(help="That of action 1, or a constant such as 0.6.", rich_help_panel=_PANEL)
]
Available = Annotated[
    str | None, typer.Option(help="Without one, every row is available.", rich_help_panel=_PANEL)
]
Point = Annotated[
    str | None,
    typer.Option(help="The decision point's number. Else the rows' order.", rich_help_panel=_PANEL),
]


def columns_used(served: Mapping[str, str]) -> str:
    return "Columns: " + "; ".join(f"{role} = {column}" for role, column in served.items()) + "."


def rows_used(rows: int, participants: int, left_out: Mapping[str, int]) -> str:
    causes = ", ".join(f"{count:,} {cause}" for cause, count in left_out.items())
    return f"{rows:,} rows of {participants:,} participants. Left out: {causes or 'none'}."
