"""Warn before a disk that this instance can see is full."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import incidents

_MIB = 2**20
# Space is low when less than this share of the disk, and less than this size, is free.
_LOW_SHARE = 0.1
_LOW_AT_MOST = 2_048 * _MIB
_ENOUGH_AGAIN = 1.25  # times the limit, so that a disk near it does not raise an alert each minute
_ONE_WAL_FILE = 16 * _MIB


def is_full(folder: Path) -> bool:
    """Return whether the folder's disk has no room for another of PostgreSQL's log files."""
    return folder.exists() and shutil.disk_usage(folder).free < _ONE_WAL_FILE


class DiskWatch:
    """Raises an incident in every open study while a watched disk is low on space."""

    def __init__(self, runtime: Runtime, folders: Mapping[str, Path | None]) -> None:
        """Watch the disks of these folders, whose keys are what the incident calls them."""
        self._runtime = runtime
        self._folders = {name: folder for name, folder in folders.items() if folder}
        self._was_low: bool | None = None  # None at first: an earlier run may have left an incident

    def look(self) -> None:
        """Check the disks once, and open or end the `disk_low` incidents.

        After its first look it ends only a shortage that it has seen itself, since another instance
        may watch another disk.
        """
        shortages = self._shortages(_ENOUGH_AGAIN if self._was_low else 1.0)
        if not self._folders or (not shortages and self._was_low is False):
            return
        with self._runtime.requests.begin() as db:
            for study_id in studies.open_ids(db):
                if not shortages:
                    incidents.end(db, study_id, "disk_low")
                elif not incidents.ongoing(db, study_id, "disk_low")["disk_low"]:
                    incidents.record(db, study_id, "disk_low", "; ".join(shortages))
        self._was_low = bool(shortages)

    def _shortages(self, margin: float) -> list[str]:
        """Return a sentence for each disk with less free space than `margin` times its limit."""
        disks = {
            name: shutil.disk_usage(folder)
            for name, folder in self._folders.items()
            if folder.exists()
        }
        return [
            f"the disk of {name} has {disk.free // _MIB:,} MiB left, of {disk.total // _MIB:,}"
            for name, disk in disks.items()
            if disk.free < margin * min(_LOW_SHARE * disk.total, _LOW_AT_MOST)
        ]
