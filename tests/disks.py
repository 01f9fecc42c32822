"""A small disk of a test's own, which can really be filled. Only root can mount one."""

import errno
import shutil
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

MIB = 2**20
WHY_NOT = "mounting a small disk needs root"


@contextmanager
def small_disk(size):
    with TemporaryDirectory() as folder:
        _mount(folder, f"size={size},mode=700")
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)


@cache
def can_mount():
    try:
        with small_disk(MIB):
            return True
    except (OSError, subprocess.CalledProcessError):
        return False


@contextmanager
def filled(disk, leaving=0):
    """It shrinks the disk first, so that filling it takes little memory."""
    size, used, _ = shutil.disk_usage(disk)
    _mount(disk, f"remount,size={min(size, used + leaving + 64 * MIB)}")
    ballast = disk / "ballast"
    try:
        with ballast.open("wb", buffering=0) as file:
            try:
                while True:
                    file.write(bytes(MIB))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
            file.truncate(max(file.tell() - leaving, 0))
        yield ballast
    finally:
        ballast.unlink()
        _mount(disk, f"remount,size={size}")


def _mount(folder, options):
    command = ["mount", "-t", "tmpfs", "-o", options, "tmpfs", folder]
    subprocess.run(command, check=True, capture_output=True)


needs_small_disk = pytest.mark.skipif(not can_mount(), reason=WHY_NOT)
