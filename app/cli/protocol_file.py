"""Read a protocol from TOML, however an editor saved it."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from app.cli.files import reading
from app.cli.terminal import CommandError
from app.tabular.decoding import decode
from app.trial.protocol import Protocol
from app.trial.protocol_input import check_protocol

_MAX_BYTES = 256 * 1024


def read_protocol(path: Path) -> Protocol:
    with protocol_keys(path) as document:
        return check_protocol(document)


@contextmanager
def protocol_keys(path: Path) -> Iterator[dict[str, Any]]:
    """The file's keys, unchecked. A refusal of them is reported under its name."""
    with reading(path, _MAX_BYTES) as content:
        text, guessed = decode(content)
        if not text.strip():  # as a failed download leaves; it would freeze the defaults
            raise CommandError(f"{path}: the file is empty")
        try:
            document = tomllib.loads(_tidied(text))
        except (ValueError, RecursionError) as error:
            raise CommandError(f"{path}: not valid TOML: {error}") from None
        if guessed and not str(document).isascii():  # a comment's code page does not matter
            raise CommandError(f"{path}: a name or value is not UTF-8; save the file as UTF-8")
        yield document


def protocol_text(path: Path) -> str:
    with reading(path, _MAX_BYTES) as content:
        return _tidied(decode(content).text)


def _tidied(text: str) -> str:
    return text.replace("\u00a0", " ").replace("\r\n", "\n")
