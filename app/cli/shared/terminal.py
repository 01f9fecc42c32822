"""Running a command for a person: one-line errors, and clean-up on SIGTERM."""

import io
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from app.trial.errors import Refusal


class CommandError(Exception):
    """The message is all that the user needs."""


def command_group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )


def run(commands: typer.Typer, name: str, *expected: type[Exception]) -> NoReturn:
    """Run it, and turn the failures that a user can cause into one line on standard error."""
    expected += (CommandError, Refusal)
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' text, on a terminal that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        sys.exit(commands(prog_name=name, standalone_mode=False))
    except typer.TyperException as error:
        # Empty where a group was called bare, and has shown its help.
        message = error.format_message()
        _fail(message and f"{message} (see --help)", error.exit_code)
    except typer.Abort:
        _fail("interrupted", 130)
    except ModuleNotFoundError as error:  # `make demo` installs only what it needs
        _fail(f"this needs {error.name}, which is not installed: run `make install`", 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except expected as error:
        _fail(str(error), 1)


def require_unix() -> None:
    """For the commands that run or use the database."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise CommandError(
            "this command needs Linux or macOS; on Windows, run it in WSL or Docker"
        ) from None


def note(sentence: str) -> None:
    print(f"note: {sentence}", file=sys.stderr)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        # Text, so that square brackets in users' words are not read as markup.
        table.add_row(*(Text("-" if cell is None else str(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 1_000).print(table)


def progress_bar() -> Progress:
    """On standard error, so that results can be piped."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(
        *columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False
    )


def _fail(message: str, status: int) -> NoReturn:
    if message:
        print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)
