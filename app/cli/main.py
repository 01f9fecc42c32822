"""The `rebandit` command's entry point."""

from app.cli.commands import commands
from app.cli.shared.terminal import run
from app.postgres.errors import StoreError


def main() -> None:
    """Run the `rebandit` command, and exit with its status."""
    run(commands, "rebandit", StoreError)
