"""Files that commands read and write, and the options that settle an ambiguous table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from app.cli.shared.terminal import CommandError
from app.tabular.dates import DateOrder
from app.tabular.numbers import DecimalMark
from app.trial.errors import Invalid

AMBIGUOUS = "If the table is ambiguous"  # the title of a panel in --help


def _if_ambiguous(meaning: str) -> object:
    """Declare an option in the help's panel for ambiguous tables."""
    return typer.Option(help=meaning, rich_help_panel=AMBIGUOUS)


Heading = Annotated[str | None, _if_ambiguous("Its heading.")]
StatedDateOrder = Annotated[DateOrder | None, _if_ambiguous("For dates such as 03/04/2027.")]


class TableFormat(NamedTuple):
    """The options that settle an ambiguous table, in the order of the reader's `Stated`."""

    encoding: Annotated[str | None, _if_ambiguous("Its encoding, such as cp1251.")] = None
    decimal: Annotated[DecimalMark | None, _if_ambiguous("Its decimal mark.")] = None
    sheet: Annotated[str | None, _if_ambiguous("The sheet's name.")] = None
    missing: Annotated[
        list[str] | None, _if_ambiguous("A code for a missing value, such as -99. Repeat for more.")
    ] = None


@contextmanager
def reading(path: Path, limit: int | None = None) -> Iterator[bytes]:
    """Yield a file's content, and report the block's refusal of it under the file's name.

    A file of more than `limit` bytes is refused.
    """
    with path.open("rb") as file:
        content = file.read(limit + 1 if limit else -1)
    if limit and len(content) > limit:
        raise CommandError(f"{path}: larger than {limit // 1024:,} KiB")
    try:
        yield content
    except Invalid as error:
        raise CommandError(f"{path}: {error}") from None


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yield a draft that replaces `path` when the block ends, so a failure leaves no half file.

    A pipe or a device is yielded itself.
    """
    if path.exists() and not (path.is_file() or path.is_dir()):  # such as /dev/stdout
        yield path
        return
    if path.is_dir() or not path.parent.is_dir():
        raise CommandError(f"{path}: name a file in a folder that exists")
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}.part")
    draft.touch(mode)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_picture(path: Path) -> None:
    """Refuse a name for `--plot` whose ending is not a picture format."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise CommandError("--plot: the name must end in .png, .svg or .pdf")


def check_distinct(source: Path, target: Path) -> None:
    """Refuse an output that is the same file as the input."""
    if target.exists() and target.samefile(source):
        raise CommandError(f"{target}: the output would overwrite the input")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, whole or not at all."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
