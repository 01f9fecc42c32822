"""Warn before a disk that this instance can see is full."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import incidents

_MIB = 2**20
_LOW_SHARE, _LOW_AT_MOST = 0.1, 2_048 * _MIB
_ENOUGH_AGAIN = 1.25  # times the limit, so that a disk near it does not raise an alert each minute
_ONE_WAL_FILE = 16 * _MIB


def is_full(folder: Path) -> bool:
    return folder.exists() and shutil.disk_usage(folder).free < _ONE_WAL_FILE


class DiskWatch:
    def __init__(self, runtime: Runtime, folders: Mapping[str, Path | None]) -> None:
        """`folders` are by what the incident calls them."""
        self._runtime = runtime
        self._folders = {name: folder for name, folder in folders.items() if folder}
        self._was_low: bool | None = None  # None at first: an earlier run may have left an incident

    def look(self) -> None:
        """It ends only what it has seen itself, since another instance may watch another disk."""
        low = self._shortages(_ENOUGH_AGAIN if self._was_low else 1.0)
        if not self._folders or (not low and self._was_low is False):
            return
        with self._runtime.requests.begin() as db:
            for study_id in studies.open_ids(db):
                if not low:
                    incidents.end(db, study_id, "disk_low")
                elif not incidents.ongoing(db, study_id, "disk_low")["disk_low"]:
                    incidents.record(db, study_id, "disk_low", "; ".join(low))
        self._was_low = bool(low)

    def _shortages(self, margin: float) -> list[str]:
        disks = {
            name: shutil.disk_usage(one) for name, one in self._folders.items() if one.exists()
        }
        return [
            f"the disk of {name} has {disk.free // _MIB:,} MiB left, of {disk.total // _MIB:,}"
            for name, disk in disks.items()
            if disk.free < margin * min(_LOW_SHARE * disk.total, _LOW_AT_MOST)
        ]
