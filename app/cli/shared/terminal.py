"""Running a command for a person: one-line errors, and clean-up on SIGTERM."""

import io
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from app.trial.errors import Refusal


class CommandError(Exception):
    """A command's failure whose one-line message is all that the user needs."""


def command_group(description: str) -> typer.Typer:
    """Return a group of commands that shows its help when it is called bare."""
    return typer.Typer(
        help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )


def run(commands: typer.Typer, name: str, *expected: type[Exception]) -> NoReturn:
    """Run the command line and exit. A failure that a user can cause is one line on stderr.

    `expected` are further types of exception that count as such failures.
    """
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
    """Refuse to go on under Windows, as commands that run or use the database must."""
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise CommandError(
            "this command needs Linux or macOS; on Windows, run it in WSL or Docker"
        ) from None


def note(sentence: str) -> None:
    """Print a remark on standard error, so that it stays out of piped results."""
    print(f"note: {sentence}", file=sys.stderr)


def printable(text: str) -> str:
    """Return someone's words on one line, with nothing in them that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print aligned columns, with "-" for None. Piped output is not wrapped to a terminal."""
    table = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        # Text, so that square brackets in users' words are not read as markup.
        table.add_row(*(Text("-" if cell is None else str(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 1_000).print(table)


def progress_bar() -> Progress:
    """Return a progress bar that is drawn on standard error, so that results can be piped."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(
        *columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False
    )


@contextmanager
def progress_of(what: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar during the block, and yield a function that takes its count and total."""
    with progress_bar() as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _fail(message: str, status: int) -> NoReturn:
    """Print the message, if there is one, as a single line of error, and exit with `status`."""
    if message:
        print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)
