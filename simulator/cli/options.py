"""Options that several subcommands share."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.protocol_file import read_protocol
from app.cli.shared.terminal import CommandError, note
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.new import default_protocol
from app.trial.protocol.protocol import Protocol
from simulator.alone import alone, description, is_alone

Participants = Annotated[int, typer.Option(min=1, max=1_000_000, help="How many take part.")]
Days = Annotated[
    int | None, typer.Option(min=1, max=MAX_DAYS, help="Default: the protocol's, or 30.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**53, help="The same seed gives the same result.")]
UserModels = Annotated[
    Path | None, typer.Option(help="A file from `build`. Default: synthetic participants.")
]
ProtocolFile = Annotated[
    Path | None, typer.Option("--protocol", help="Your own protocol, as TOML, to start from.")
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
ENVIRONMENT_NAMES = "minimal, low or high, alone or with -low50, -low100, -high50 or -high100."


def load_protocol(path: Path | None) -> Protocol:
    return read_protocol(path) if path else default_protocol()


def alone_and_noted(protocol: Protocol) -> Protocol:
    if not is_alone(protocol):
        note(f"{description(protocol)} `run` and `demo` play the whole design.")
    return alone(protocol)


def check_name(option: str, name: str, known: Collection[str]) -> str:
    if name not in known:
        raise CommandError(f"{option}: {name!r} is not one of {', '.join(known)}")
    return name


def split_names(option: str, text: str, known: Collection[str]) -> list[str]:
    names = dict.fromkeys(name.strip() for name in text.split(","))
    return [check_name(option, name, known) for name in names]
