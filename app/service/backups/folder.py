"""The folder of nightly backups, which several databases may share.

Every database but the first to use it adds its id to its files' names. A restored database counts
as a new one. Once the original has made no backup for two nights, the restored one takes over the
older backups of its studies, and lets them expire.
"""

import re
from collections import defaultdict
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import chain, count
from pathlib import Path

from app.postgres.errors import StoreError
from app.service.backups import dumps

_FIRST_COMER = ".rebandit-database"  # the file that says whose backups have the plain names
_NAME = re.compile(r"rebandit-([0-9]{4}-[0-9]{2}-[0-9]{2})(-[0-9a-f]{8}|)(\.[0-9]+)?\.dump")
_GONE_AFTER = timedelta(days=2)  # without a backup of its own


class BackupFolder:
    """As one database sees it, on one night. `studies` are its studies' creation times."""

    def __init__(self, path: Path, database_id: str, studies: set[datetime], night: date) -> None:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._path, self._studies, self._night = path, studies, night
        self._suffix = "" if _came_first(path, database_id) else f"-{database_id}"

    def new_file(self) -> Path:
        """A name is taken if a worker stopped before it could say so, or by a clone."""
        repeats = chain([""], (f".{number}" for number in count(2)))
        names = (f"rebandit-{self._night}{self._suffix}{repeat}.dump" for repeat in repeats)
        return next(self._path / name for name in names if not (self._path / name).exists())

    def prune(self, keep: int) -> bool:
        """Down to that many nights, and never to none. True if it removed anything."""
        nights = self._backups()
        kept = {*sorted(set(nights.values()))[-max(keep, 1) :], str(self._night)}
        expired = [file for file, night in nights.items() if night not in kept]
        for file in expired:
            file.unlink(missing_ok=True)
        return bool(expired)

    def _backups(self) -> dict[Path, str]:
        """With their nights: ours, and those of a database that ours has taken over from."""
        by_database: dict[str, dict[Path, str]] = defaultdict(dict)
        for file in self._path.iterdir():
            if found := _NAME.fullmatch(file.name):
                by_database[found[2]][file] = found[1]
        ours = by_database.pop(self._suffix, {})
        for theirs in by_database.values():
            if max(theirs.values()) <= str(self._night - _GONE_AFTER):
                ours |= {
                    file: night for file, night in theirs.items() if self._is_of_our_studies(file)
                }
        return ours

    def _is_of_our_studies(self, file: Path) -> bool:
        try:
            return set() < dumps.creation_times(file) <= self._studies
        except (StoreError, OSError, LookupError, ValueError):  # so it is not known to be ours
            return False


def _came_first(folder: Path, database_id: str) -> bool:
    marker = folder / _FIRST_COMER
    with suppress(FileExistsError), marker.open("x") as file:
        file.write(database_id)
    return marker.read_text() == database_id
