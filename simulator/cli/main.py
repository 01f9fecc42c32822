"""The `rebandit-sim` command's entry point."""

from app.cli.loading import loading_libraries


def main() -> None:
    """Load the commands, and run the one that the command line names."""
    with loading_libraries():
        from app.cli.shared.terminal import run
        from simulator.cli.commands import commands

    run(commands, "rebandit-sim")
