"""Arguments and options that several commands share."""

from typing import Annotated

import typer

from app.trial.fields import Identifier, Prose, parse_value


def _checked_reason(text: str | None) -> str | None:
    """Return the text of `--reason`, or refuse it if it is not valid prose."""
    return parse_value(Prose | None, text, "--reason")


def _checked_id(text: str) -> str:
    """Return a participant's id, or refuse it if it is not a valid identifier."""
    return parse_value(Identifier, text, "ID")


StudyId = Annotated[str, typer.Argument(metavar="STUDY", help="The study's id.")]
ParticipantId = Annotated[
    str, typer.Argument(metavar="ID", callback=_checked_id, help="The participant's id.")
]
Brief = Annotated[
    bool, typer.Option("--brief", help="Say in a few lines what was done, in place of the JSON.")
]
# A change requires its `--reason`. Elsewhere, the option below may be left out.
Why = Annotated[
    str, typer.Option("--reason", callback=_checked_reason, help="Why; it is kept with the change.")
]
Reason = Annotated[
    str | None, typer.Option(callback=_checked_reason, help="For the log of staff actions.")
]
