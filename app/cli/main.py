"""The `rebandit` command's entry point."""

from app.cli.loading import loading_libraries


def main() -> None:
    """Run the `rebandit` command, and exit with its status."""
    with loading_libraries():
        from app.cli.commands import commands
        from app.cli.shared.terminal import run
        from app.postgres.errors import StoreError

    run(commands, "rebandit", StoreError)
