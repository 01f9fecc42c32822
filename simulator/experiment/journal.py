"""A file that records each finished trial at once, so that an experiment can be resumed."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from app import __version__
from app.cli.shared.terminal import CommandError
from simulator.experiment.outcome import Outcome, Run, Setup


class Journal:
    """An experiment's open journal file, and the outcomes that it holds."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.outcomes: dict[Run, Outcome] = {}

    def add(self, outcome: Outcome) -> None:
        """Append a finished trial to the file at once, and to `outcomes`."""
        self._file.write(_json_line(outcome))
        self._file.flush()
        self.outcomes[outcome.run] = outcome


@contextmanager
def open_journal(folder: Path, setup: Setup) -> Iterator[Journal]:
    """Lock the folder, and open its journal with the trials that are already finished.

    The first line describes the setup, so that trials of different setups are never mixed. A last
    line that was cut off is dropped.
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
        description = _describe_setup(setup)
        journal = Journal(file)
        for number, line in enumerate(complete_lines.splitlines(), start=1):
            try:
                if number == 1:
                    _check_same_setup(json.loads(line), description, folder)
                else:
                    run_fields, *measurements = json.loads(line)
                    run = Run(*run_fields)
                    journal.outcomes[run] = Outcome(run, *measurements)
            except (ValueError, TypeError, KeyError):
                raise CommandError(f"{path}: line {number} is damaged; delete it") from None
        file.truncate(len(complete_lines + newline))
        if not complete_lines:
            file.write(_json_line(description))
        yield journal


def _describe_setup(setup: Setup) -> dict[str, object]:
    """Return the journal's first line: everything that must be the same for it to be resumed."""
    return {
        "software version": __version__,
        "user models": hashlib.sha256(setup.population.identity().encode()).hexdigest(),
        "number of participants": setup.participants,
        "protocol": setup.protocol.model_dump(mode="json"),
    }


def _check_same_setup(stored: dict[str, object], current: dict[str, object], folder: Path) -> None:
    """Refuse to resume the folder's experiment if its setup differs from the current one."""
    if differing := [key for key in current if stored[key] != current[key]]:
        raise CommandError(
            f"{folder} holds an experiment that differs in its {' and '.join(differing)}: "
            "choose another --out"
        )


def _json_line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"
