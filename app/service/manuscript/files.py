"""The manuscript's files: their names, their types and their bytes."""

import io
import zipfile
from collections.abc import Mapping
from typing import Literal, get_args

FileName = Literal[
    "consort.svg", "consort.csv", "baseline.html", "baseline.csv", "methods.txt", "priors.csv"
]
FILE_NAMES: tuple[str, ...] = get_args(FileName)
_MEDIA_TYPES = {"svg": "image/svg+xml", "csv": "text/csv", "html": "text/html", "txt": "text/plain"}


def media_type(name: str) -> str:
    """Return the media type of one of the files."""
    return _MEDIA_TYPES[name.rpartition(".")[2]]


def file_bytes(name: str, text: str) -> bytes:
    """Encode a file. Excel and Word read CSV and plain text as UTF-8 only after a BOM."""
    return text.encode("utf-8-sig" if name.endswith((".csv", ".txt")) else "utf-8")


def zipped(files: Mapping[str, str]) -> bytes:
    """Return all the files in one zip."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, file_bytes(name, text))
    return buffer.getvalue()
