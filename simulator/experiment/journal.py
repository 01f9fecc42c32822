"""Each finished trial, written down at once, so that an experiment can be resumed."""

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
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.outcomes: dict[Run, Outcome] = {}

    def add(self, outcome: Outcome) -> None:
        self._file.write(_line(outcome))
        self._file.flush()
        self.outcomes[outcome.run] = outcome


@contextmanager
def open_journal(folder: Path, setup: Setup) -> Iterator[Journal]:
    """Its first line describes the setup, so that trials of different setups are never mixed."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "journal.jsonl"
    try:
        held = FileLock(folder / "journal.lock").acquire(blocking=False)
    except Timeout:
        raise CommandError(f"another experiment is running in {folder}") from None
    with held, path.open("a+b") as file:
        file.seek(0)
        whole, newline, _cut_off = file.read().rpartition(b"\n")
        description, journal = _description(setup), Journal(file)
        for number, line in enumerate(whole.splitlines(), start=1):
            try:
                if number == 1:
                    _check_same(json.loads(line), description, folder)
                else:
                    run, *measured = json.loads(line)
                    journal.outcomes[Run(*run)] = Outcome(Run(*run), *measured)
            except (ValueError, TypeError, KeyError):
                raise CommandError(f"{path}: line {number} is damaged; delete it") from None
        file.truncate(len(whole + newline))
        if not whole:
            file.write(_line(description))
        yield journal


def _description(setup: Setup) -> dict[str, object]:
    return {
        "software version": __version__,
        "user models": hashlib.sha256(setup.population.identity().encode()).hexdigest(),
        "number of participants": setup.participants,
        "protocol": setup.protocol.model_dump(mode="json"),
    }


def _check_same(stored: dict[str, object], wanted: dict[str, object], folder: Path) -> None:
    if differing := [key for key in wanted if stored[key] != wanted[key]]:
        raise CommandError(
            f"{folder} holds an experiment that differs in its {' and '.join(differing)}: "
            "choose another --out"
        )


def _line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"
