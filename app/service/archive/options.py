"""What staff may ask of an archive."""

from pydantic import Field

from app.service.manuscript.options import PeopleOptions
from app.trial.fields import Input, Label


class ScriptOptions(Input):
    """How the scripts compare the arms."""

    versus: list[Label] = Field(
        default=[],
        max_length=20,
        description="The arm to set the others against, and that of any stage. Default: the one "
        "arm that never sends.",
    )


class ArchiveOptions(ScriptOptions, PeopleOptions):
    """The same, and which columns of a people file go in."""
