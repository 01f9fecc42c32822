"""Write a secret file whole or not at all, and clear away what killed writers left."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO

from app.postgres.errors import StoreError

with suppress(ImportError):  # Windows lacks it, and runs no command that gets this far
    import fcntl

DRAFT_PREFIX = ".rebandit-draft-"


@contextmanager
def new_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a draft to write to, which becomes `path` if the block ends without an error.

    The file is private to its owner, and never replaces another.
    """
    if path.exists():
        raise _exists_error(path)
    if not path.parent.is_dir():
        raise StoreError(f"there is no folder {path.parent}")
    clear_drafts(path.parent)
    with NamedTemporaryFile(dir=path.parent, prefix=DRAFT_PREFIX, delete=False) as draft:
        try:
            with suppress(OSError):  # not every file system has locks
                fcntl.flock(draft, fcntl.LOCK_EX)  # even a killed process gives it up
            yield draft
            draft.flush()
            os.fsync(draft.fileno())
            _publish(Path(draft.name), path)
        finally:
            Path(draft.name).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    with suppress(OSError):  # not every file system can sync a folder
        os.fsync(folder)
    os.close(folder)


def clear_drafts(folder: Path) -> None:
    """Delete the folder's drafts that no living writer has locked."""
    for draft in folder.glob(f"{DRAFT_PREFIX}*"):
        with suppress(OSError):  # it is in use, gone, or another user's
            if draft.is_file() and draft.stat().st_size:  # an empty one may be about to be locked
                with draft.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    draft.unlink()


def _publish(draft: Path, path: Path) -> None:
    """Give the finished draft its final name, or raise StoreError if that name is taken."""
    try:
        path.hardlink_to(draft)  # unlike a rename, it fails if another was quicker
    except OSError:
        if path.exists():
            raise _exists_error(path) from None
        draft.rename(path)  # a file system without links


def _exists_error(path: Path) -> StoreError:
    """Return the error that refuses to overwrite this file."""
    return StoreError(f"{path} exists, and a backup never overwrites a file")
