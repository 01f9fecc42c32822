"""A file that records each finished trial at once, so that an experiment can be resumed."""

import json
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar
from typing import Protocol as Interface

from filelock import FileLock, Timeout

from app import __version__
from app.cli.shared.terminal import CommandError


class _Finished(Interface):
    """A tuple of what is kept of one finished trial, which JSON can hold."""

    @property
    def run(self) -> Hashable:
        """What identifies the trial."""


Finished = TypeVar("Finished", bound=_Finished)


class Journal(Generic[Finished]):
    """An experiment's open journal file, and the outcomes that it holds."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.outcomes: dict[Any, Finished] = {}  # by run

    def add(self, outcome: Finished) -> None:
        """Append a finished trial to the file at once, and to `outcomes`."""
        self._file.write(_json_line(outcome))
        self._file.flush()
        self.outcomes[outcome.run] = outcome


@contextmanager
def open_journal(
    folder: Path, setup: Mapping[str, object], read_line: Callable[[Any], Finished]
) -> Iterator[Journal[Finished]]:
    """Lock the folder, and open its journal with the trials that are already finished.

    The first line holds `setup`, so that trials of different setups are never mixed. A last line
    that was cut off is dropped.
    """
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "journal.jsonl"
    try:
        lock = FileLock(folder / "journal.lock").acquire(blocking=False)
    except Timeout:
        raise CommandError(f"another experiment is running in {folder}") from None
    with lock, path.open("a+b") as file:
        file.seek(0)
        complete_lines, newline, _cut_off = file.read().rpartition(b"\n")
        description = {"software version": __version__, **setup}
        journal = Journal[Finished](file)
        for number, line in enumerate(complete_lines.splitlines(), start=1):
            try:
                if number == 1:
                    _check_same_setup(json.loads(line), description, folder)
                else:
                    outcome = read_line(json.loads(line))
                    journal.outcomes[outcome.run] = outcome
            except (ValueError, TypeError, KeyError, AttributeError):
                raise CommandError(f"{path}: line {number} is damaged; delete it") from None
        file.truncate(len(complete_lines + newline))
        if not complete_lines:
            file.write(_json_line(description))
        try:
            yield journal
        except KeyboardInterrupt:
            kept = len(journal.outcomes)
            print(f"{kept:,} trials are kept. The same command goes on.", file=sys.stderr)
            raise


def _check_same_setup(stored: dict[str, object], current: dict[str, object], folder: Path) -> None:
    """Refuse to resume the folder's experiment if its setup differs from the current one."""
    if differing := [key for key in current if stored.get(key) != current[key]]:
        raise CommandError(
            f"{folder} holds an experiment that differs in its {' and '.join(differing)}: "
            "choose another --out"
        )


def _json_line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"
