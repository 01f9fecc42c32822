"""Open an archive's folder or zip, and check its checksums."""

import re
import zipfile
import zlib
from codecs import BOM_UTF8, BOM_UTF16_LE
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources.abc import Traversable
from pathlib import Path

from app.service.archive.checksums import sha256_of
from app.service.archive.layout import CHECKSUMS
from app.service.archive.readme import CONTENTS
from app.service.audit.verify.findings import Findings, Place
from app.service.manuscript.files import FILE_NAMES as MANUSCRIPT_FILES
from app.trial.errors import Invalid

_LISTED = re.compile(r"(?P<checksum>[0-9a-f]{64}) [ *](\./)?(?P<name>\w[\w.-]*)")
_LARGEST_WHOLE = 16 * 1024 * 1024  # of a file that is read at once


class DamagedArchive(Invalid):
    """An archive that cannot be read."""

    def __init__(self, file: str, cause: str) -> None:
        super().__init__("invalid_input", f"{file}: {cause}")


class ArchiveFiles:
    """The files that an archive's SHA256SUMS lists. Making it compares each with its checksum."""

    def __init__(self, root: Traversable, findings: Findings) -> None:
        self._root = root
        self.checksums: dict[str, str] = {}  # by name, of the files as they are
        listed = self._listed()
        for name, checksum in listed.items():
            if not (root / name).is_file():
                raise DamagedArchive(name, f"it is missing, though {CHECKSUMS} lists it")
            self.checksums[name] = sha256_of(root / name)
            if self.checksums[name] != checksum:
                if name not in MANUSCRIPT_FILES:  # some of those have a BOM from the start
                    self._refuse_if_saved_again(name)
                findings.add(Place(), name, f"it does not have the checksum in {CHECKSUMS}")
        findings.checked["checksums"] = len(listed)
        if further := sorted(_names_in(root) - listed.keys() - {CHECKSUMS}):
            findings.limits.append(f"Not part of the archive, and not checked: {further[:10]}.")

    def file(self, name: str) -> Traversable:
        """Return a file that the replay needs, or refuse the archive if it is not listed."""
        if name not in self.checksums:
            raise DamagedArchive(name, f"the archive needs it, and {CHECKSUMS} does not list it")
        return self._root / name

    def whole(self, name: str) -> bytes:
        """Return all of a small file that the replay needs."""
        return _read_whole(self.file(name))

    def _listed(self) -> dict[str, str]:
        """Return the checksums that SHA256SUMS gives, by file name."""
        text = _read_whole(self._root / CHECKSUMS).decode("utf-8-sig", errors="replace")
        listed = {}
        for number, line in enumerate(text.splitlines(), start=1):
            if not (parts := _LISTED.fullmatch(line)):
                raise DamagedArchive(
                    CHECKSUMS, f"line {number} is not a checksum and a file's name"
                )
            listed[parts["name"]] = parts["checksum"]
        listed.pop(CHECKSUMS, None)  # as `sha256sum *` lists it
        return listed

    def _refuse_if_saved_again(self, name: str) -> None:
        """Refuse a changed file whose first line shows the work of a spreadsheet or an editor."""
        with (self._root / name).open("rb") as file:
            first_line = file.readline(1 << 16)
        is_reformatted = first_line.startswith((BOM_UTF8, BOM_UTF16_LE)) or b"\r" in first_line
        if is_reformatted or re.match(rb'"participant_id"|participant_id[;\t]', first_line):
            raise DamagedArchive(
                name,
                "it was saved again, as by a spreadsheet or by git's change of line ends; "
                "verify the file as it was published",
            )


@contextmanager
def opened_archive(path: Path, findings: Findings) -> Iterator[ArchiveFiles]:
    """Yield the files of an archive's folder, or of its zip, which is never unpacked."""
    if path.is_dir():
        yield ArchiveFiles(_root_in(path, path, findings), findings)
        return
    try:
        with zipfile.ZipFile(path) as zipped:
            if any(entry.flag_bits & 1 for entry in zipped.infolist()):
                raise DamagedArchive(str(path), "it has a password; unpack it first")
            yield ArchiveFiles(_root_in(zipfile.Path(zipped), path, findings), findings)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        cause = f"it is neither an archive's folder nor a whole zip file ({error})"
        raise DamagedArchive(str(path), cause) from None


def _root_in(top: Traversable, path: Path, findings: Findings) -> Traversable:
    """Return the folder that has SHA256SUMS. Zipping or unzipping often puts it one level down."""
    if (top / CHECKSUMS).is_file():
        return top
    names = _names_in(top)
    if own := sorted(names & CONTENTS.keys()):
        raise DamagedArchive(
            str(path), f"it has {own[0]} but no {CHECKSUMS}, so it is not an archive as published"
        )
    inner = [entry for entry in top.iterdir() if entry.is_dir() and (entry / CHECKSUMS).is_file()]
    if len(inner) != 1:
        raise DamagedArchive(str(path), f"it has no {CHECKSUMS}, so it is not an archive")
    findings.limits.append(f"The archive that was checked is in its folder {inner[0].name!r}.")
    if beside := sorted(names - {inner[0].name}):
        findings.limits.append(f"Beside that folder, and not checked: {beside[:10]}.")
    return inner[0]


def _names_in(folder: Traversable) -> set[str]:
    """Return the names of a folder's entries, but for those that a system adds by itself."""
    return {entry.name for entry in folder.iterdir() if not entry.name.startswith((".", "__"))}


def _read_whole(file: Traversable) -> bytes:
    """Return a file's content, or refuse it if it is far larger than any that we write."""
    with file.open("rb") as opened:
        content: bytes = opened.read(_LARGEST_WHOLE + 1)
    if len(content) > _LARGEST_WHOLE:
        raise DamagedArchive(file.name, "it is too large to be this file of an archive")
    return content
