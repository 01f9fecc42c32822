"""Read a protocol file that a command is given."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from app.cli.shared.files import reading
from app.tabular.toml_files import MAX_BYTES, toml_keys, toml_text
from app.trial.protocol.new import check_protocol
from app.trial.protocol.protocol import Protocol


def read_protocol(path: Path) -> Protocol:
    """Read and check a protocol's TOML file."""
    with protocol_keys(path) as document:
        return check_protocol(document)


@contextmanager
def protocol_keys(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a TOML file's keys, unchecked. A refusal of them is reported under the file's name."""
    with reading(path, MAX_BYTES) as content, toml_keys(content) as keys:
        yield keys


def protocol_text(path: Path) -> str:
    """Return a protocol file's decoded text, without parsing it."""
    with reading(path, MAX_BYTES) as content:
        return toml_text(content)
