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

_MARKER_FILE = ".rebandit-database"  # the file that says whose backups have the plain names
# The groups are the night, the database's suffix, and the number of a repeat.
_BACKUP_NAME = re.compile(r"rebandit-([0-9]{4}-[0-9]{2}-[0-9]{2})(-[0-9a-f]{8}|)(\.[0-9]+)?\.dump")
_GONE_AFTER = timedelta(days=2)  # a database with no backup for so long counts as gone


class BackupFolder:
    """The folder of backups as one database sees it, on one night.

    `creation_times` are those of its studies, by which it knows their older backups.
    """

    def __init__(
        self, path: Path, database_id: str, creation_times: set[datetime], night: date
    ) -> None:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._path = path
        self._creation_times = creation_times
        self._night = night
        self._suffix = "" if _came_first(path, database_id) else f"-{database_id}"

    def new_file(self) -> Path:
        """Return an unused path for tonight's backup.

        A name may be taken by a worker that stopped before it could say so, or by a clone.
        """
        repeats = chain([""], (f".{number}" for number in count(2)))
        names = (f"rebandit-{self._night}{self._suffix}{repeat}.dump" for repeat in repeats)
        return next(self._path / name for name in names if not (self._path / name).exists())

    def prune(self, keep: int) -> bool:
        """Delete all but the last `keep` nights' backups, and return whether any were deleted.

        The latest night's backups and tonight's always stay.
        """
        nights = self._backups()
        latest_nights = sorted(set(nights.values()))[-max(keep, 1) :]
        kept = {*latest_nights, str(self._night)}
        expired = [file for file, night in nights.items() if night not in kept]
        for file in expired:
            file.unlink(missing_ok=True)
        return bool(expired)

    def _backups(self) -> dict[Path, str]:
        """Return the night of each backup of ours, or of a database that ours has taken over."""
        by_database: dict[str, dict[Path, str]] = defaultdict(dict)
        for file in self._path.iterdir():
            if match := _BACKUP_NAME.fullmatch(file.name):
                by_database[match[2]][file] = match[1]
        ours = by_database.pop(self._suffix, {})
        for backups in by_database.values():
            if max(backups.values()) <= str(self._night - _GONE_AFTER):
                ours |= {
                    file: night for file, night in backups.items() if self._is_of_our_studies(file)
                }
        return ours

    def _is_of_our_studies(self, file: Path) -> bool:
        """Return whether the backup holds some of our studies, and no others."""
        try:
            return set() < dumps.creation_times(file) <= self._creation_times
        except (StoreError, OSError, LookupError, ValueError):  # so it is not known to be ours
            return False


def _came_first(folder: Path, database_id: str) -> bool:
    """Return whether this database was the first to use the folder, and claim it if none has."""
    marker = folder / _MARKER_FILE
    with suppress(FileExistsError), marker.open("x") as file:
        file.write(database_id)
    return marker.read_text() == database_id
