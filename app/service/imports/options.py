"""What the user says about a file of measurements, and which points it is for."""

from typing import Literal

from pydantic import Field

from app.tabular.header import Column
from app.tabular.options import FormatOptions
from app.trial.errors import Invalid
from app.trial.fields import Label, OptionalReason
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys

MAX_ROWS = 5_000_000
MAX_FILE_BYTES = 1024**3
_MAX_MINUTES = 31 * 24 * 60

Times = Literal["utc", "local"]

# By column: its usual headings, besides its own name.
_USUAL_HEADINGS = {
    "id": (
        "participant id", "participant", "subject", "subject id", "user", "user id", "record id",
        "pid",
    ),
    "time": (
        "timestamp", "date time", "start time", "start date", "start", "activity minute",
        "local time", "time local", "utc time", "time utc", "timestamp utc",
    ),
    "value": ("steps", "step count", "count"),
}  # fmt: skip
DATE_COLUMN = Column("date", "date")  # where the column of times has only times of day


class ImportOptions(FormatOptions):
    """Which window is summed for which points, and how to read the file."""

    minutes: int = Field(ge=1, le=_MAX_MINUTES, description="The window after a point's moment.")
    times: Times | None = Field(
        default=None,
        description="What times without an offset are: UTC, or each person's local time.",
    )
    component: Label | None = None
    outcome: Label | None = Field(default=None, description="A further outcome, not the reward.")
    dry_run: bool = False
    complete: bool = Field(
        default=False, description="No row is missing before a person's first, or after their last."
    )
    leave_out: bool = Field(default=False, description="Import those whose rows have no problem.")
    id_column: Label | None = Field(default=None, description="If its heading is unusual.")
    time_column: Label | None = None
    value_column: Label | None = None
    reason: OptionalReason = None

    @property
    def columns(self) -> list[Column]:
        """The columns that the file must have: as the user named them, or by usual headings."""
        columns = []
        for name, usual in _USUAL_HEADINGS.items():
            option = f"{name}_column"
            if chosen := getattr(self, option):
                columns.append(Column(name, chosen, (), option))
            else:
                own = (self.outcome,) if name == "value" and self.outcome else ()
                columns.append(Column(name, name, (*usual, *own), option))
        return columns


def with_importable_reward(protocol: Protocol) -> list[str | None]:
    """Return the components whose reward a file can give, since it is no question's answer."""
    every: list[str | None] = [*protocol.components] or [None]
    return [name for name in every if not protocol.keys_for(None, name).question]


def components_meant(protocol: Protocol, options: ImportOptions) -> dict[str | None, ResolvedKeys]:
    """Return the keys of each component whose points are to get values, or refuse the options."""
    protocol.schedule.check_component(options.component)
    every: list[str | None] = [*protocol.components] or [None]
    names: list[str | None] = [options.component] if options.component else every
    meant = {name: protocol.keys_for(None, name) for name in names}
    if options.outcome:
        known = ", ".join(sorted({name for keys in meant.values() for name in keys.outcomes}))
        meant = {name: keys for name, keys in meant.items() if options.outcome in keys.outcomes}
        if not meant:
            cause = f"must be one of {known}" if known else "the protocol has no further outcomes"
            raise Invalid("invalid_input", f"outcome: {cause}")
    elif len(meant) > 1:
        cause = f"required, since each has its own reward: {', '.join(map(str, meant))}"
        raise Invalid("invalid_input", f"component: {cause}")
    elif any(keys.question for keys in meant.values()):
        cause = "required, since the reward is the answer to the protocol's question"
        raise Invalid("invalid_input", f"outcome: {cause}")
    return meant
