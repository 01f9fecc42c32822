"""An archive as one zip file, for a download."""

import shutil
from collections.abc import Generator
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from app.service.archive.options import ArchiveOptions
from app.service.archive.people import uploaded_request
from app.service.archive.writing import write_archive
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor

_PIECE_BYTES = 1 << 18


def zipped_archive(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    options: ArchiveOptions,
    people_file: bytes | None,
    reason: str | None,
) -> Generator[bytes]:
    """Yield a new archive's zip in pieces. It is whole, and logged, before the first piece."""
    people = uploaded_request(people_file, options)
    with TemporaryFile() as zipped:
        with TemporaryDirectory(prefix="rebandit-archive-") as name:
            folder = Path(name)
            written = write_archive(
                runtime, actor, study, folder, reason, people, versus=options.versus
            )
            with ZipFile(zipped, "w") as entries:
                for file in written.files:
                    _add(entries, folder / file)
        zipped.seek(0)
        while piece := zipped.read(_PIECE_BYTES):
            yield piece


def _add(entries: ZipFile, path: Path) -> None:
    """Compress a file into the zip, without the time at which it was written."""
    entry = ZipInfo(path.name)
    entry.compress_type = ZIP_DEFLATED
    entry.file_size = path.stat().st_size  # tells it whether the entry needs ZIP64
    with path.open("rb") as source, entries.open(entry, "w") as target:
        shutil.copyfileobj(source, target)
