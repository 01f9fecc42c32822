"""The `rebandit-sim` command's entry point."""

from app.cli.shared.terminal import run
from simulator.cli.commands import commands


def main() -> None:
    """Run the `rebandit-sim` command, and exit with its status."""
    run(commands, "rebandit-sim")
