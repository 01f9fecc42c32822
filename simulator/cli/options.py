"""Options that several subcommands share."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.new import default_protocol
from app.trial.protocol.protocol import Protocol

Participants = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many take part.")]
Days = Annotated[
    int | None, typer.Option(min=1, max=MAX_DAYS, help="Default: the protocol's, or 30.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**53, help="The same seed gives the same result.")]
UserModels = Annotated[
    list[Path] | None,
    typer.Option(
        help="A file from `build`; repeat it for each component. Default: synthetic people."
    ),
]
ProtocolFile = Annotated[
    Path | None, typer.Option("--protocol", help="Your own protocol, as TOML, to start from.")
]
Component = Annotated[str | None, typer.Option(help="Default: the `learning_component`.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
ENVIRONMENT_NAMES = "minimal, low or high, alone or with -low50, -low100, -high50 or -high100."


def load_protocol(path: Path | None) -> Protocol:
    """Read the protocol in this file. Without a file, return the default MiWaves design."""
    return read_protocol(path) if path else default_protocol()


def check_name(option: str, name: str, choices: Collection[str]) -> str:
    """Return an option's value, or refuse it if it is not one of the choices."""
    if name not in choices:
        raise CommandError(f"{option}: {name!r} is not one of {', '.join(choices)}")
    return name


def split_names(option: str, text: str, choices: Collection[str]) -> list[str]:
    """Return an option's comma-separated values without repeats. Each must be among the choices."""
    names = dict.fromkeys(name.strip() for name in text.split(","))
    return [check_name(option, name, choices) for name in names]
