"""The options that name a long table's columns, and the lines that report what was read."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple

import typer

from app.analysis.roles import ROW_ORDER, Roles

_EXPORT = Roles()  # the headings of an export, which are the defaults


def _column(meaning: str, *names: str) -> object:
    """Declare an option in the help's panel for columns with unusual names."""
    return typer.Option(*names, help=meaning, rich_help_panel="If a column has an unusual name")


class Columns(NamedTuple):
    """The options that name a long table's columns, in the order of the fields of `Roles`."""

    id_column: Annotated[str, _column("The participant's.", "--id")] = _EXPORT.id
    outcome: Annotated[str, _column("The outcome's.")] = _EXPORT.outcome
    action: Annotated[str, _column("The one with 1 for a message.")] = _EXPORT.action
    probability: Annotated[str, _column("That of action 1, or a constant such as 0.6.")] = (
        _EXPORT.probability
    )
    available: Annotated[str | None, _column("Without one, every row is available.")] = None
    point: Annotated[str | None, _column(f"The decision point's number, or {ROW_ORDER}.")] = None
    day: Annotated[str | None, _column("The participant's day, or its date.")] = None
    time_of_day: Annotated[str | None, _column("The point's name within that day.")] = None
    component: Annotated[str | None, typer.Option(help="Read only its rows.")] = None
    treated: Annotated[str | None, _column("The action's value that means a message.")] = None


def columns_used(served: Mapping[str, str]) -> str:
    """Return the line that tells which column was used in each role."""
    return "Columns: " + "; ".join(f"{role} = {column}" for role, column in served.items()) + "."


def rows_used(rows: int, participants: int, left_out: Mapping[str, int]) -> str:
    """Return the line that tells how many rows were used, and why others were left out."""
    causes = ", ".join(f"{count:,} {cause}" for cause, count in left_out.items())
    return f"{rows:,} rows of {participants:,} participants. Left out: {causes or 'none'}."
