"""The commands of `rebandit`."""

from typing import Annotated

import typer

from app import __version__
from app.cli import archive, audit, channel, db, keys, manuscript, rewards
from app.cli.analysis import analyze, evaluate
from app.cli.participants.commands import commands as participants
from app.cli.serving import serve
from app.cli.shared.terminal import command_group
from app.cli.studies.commands import commands as studies

commands = command_group("Run and manage the reBandit decision service.")
commands.command()(serve.serve)
commands.command()(audit.verify)
commands.command()(audit.fingerprint)
commands.command()(audit.report)
commands.command()(manuscript.manuscript)
commands.command()(audit.export)
commands.command()(archive.archive)
commands.command()(analyze.analyze)
commands.command()(evaluate.evaluate)
commands.add_typer(studies, name="study")
commands.add_typer(participants, name="participants")
commands.add_typer(channel.commands, name="channel")
commands.add_typer(rewards.commands, name="rewards")
commands.add_typer(keys.commands, name="keys")
commands.add_typer(db.commands, name="db")


def _show_version(is_requested: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_requested:
        print(__version__)
        raise typer.Exit


@commands.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Options that come before the command."""
