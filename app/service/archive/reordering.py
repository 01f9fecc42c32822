"""Write tables in the order of the new ids, though they are read in the order of the old ones."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from io import SEEK_END
from pathlib import Path
from typing import IO

from app.tabular.writer import csv_line


class ReorderedTables:
    """Keeps each participant's lines in a scratch file, and only their places in memory."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._places: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)  # start and length
        self._rows: Counter[str] = Counter()

    def add(self, file: str, new_id: str, lines: Sequence[str]) -> None:
        """Keep all the lines that one participant has in a file."""
        if lines:
            start = self._scratch.seek(0, SEEK_END)
            self._places[file][new_id] = start, self._scratch.write("".join(lines).encode())
            self._rows[file] += len(lines)

    def write(self, path: Path, headings: Iterable[str]) -> int:
        """Write the file of this name, and return how many rows it has."""
        places = self._places.pop(path.name, {})
        with path.open("wb") as file:
            file.write(csv_line(headings).encode())
            for _, (start, length) in sorted(places.items()):
                self._scratch.seek(start)
                file.write(self._scratch.read(length))
        return self._rows[path.name]
