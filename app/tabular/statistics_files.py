"""Reading SPSS's .sav, Stata's .dta and SAS's .xpt files with the library pyreadstat.

The library is written in C, so it runs in a child process: a damaged upload cannot end the service.
"""

import io
import json
import math
import re
import subprocess
import sys
from contextlib import suppress
from datetime import date, datetime, timedelta
from importlib.util import find_spec
from typing import Any, cast

from app.tabular.grids import Cell, Grid, Labelled
from app.tabular.problems import BadTable

_TIMEOUT_SECONDS = 120
_MEMORY_BYTES = 4 * 2**30
_MAX_CELLS = 20_000_000
_STATA_VERSIONS = range(104, 116)  # the first byte of an old file; newer ones begin with a tag
_STATA_TIME = re.compile("%-?(?:(?P<days>t?d)|t[cC])")  # how a date's or a time's format begins
_STATA_EPOCH = datetime.fromisoformat("1960-01-01")


def format_of(content: bytes) -> str | None:
    """Return pyreadstat's name for the file's format, or None if it is no statistics file."""
    if content.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if content.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    is_old_stata = content[1:3] in (b"\x01\x01", b"\x02\x01") and content[0] in _STATA_VERSIONS
    return "dta" if is_old_stata or content.startswith(b"<stata_dta>") else None


def statistics_grid(content: bytes, file_format: str, encoding: str | None) -> Grid:
    """Read a statistics file in a child process. The first row holds its variables' names."""
    if find_spec("pyreadstat") is None:
        raise BadTable(
            "this is an SPSS, Stata or SAS file: install reBandit with its extra, as "
            "`rebandit[stats]`, or save the table as CSV"
        )
    # With -P, an `app.py` in the current folder is not taken for this package.
    command = [sys.executable, "-P", "-m", __name__, file_format, encoding or ""]
    try:
        child = subprocess.run(
            command, input=content, capture_output=True, timeout=_TIMEOUT_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        raise BadTable(
            "this SPSS, Stata or SAS file is damaged, too large, or in an encoding that it does "
            "not name: state the encoding, or save the table as CSV"
        ) from None
    lines = child.stdout.splitlines()
    return Grid(file_format, (list(map(_cell_from_json, json.loads(line))) for line in lines))


def _cell_from_json(value: Any) -> Cell:
    """Rebuild a cell from the JSON value that the child process wrote for it."""
    if isinstance(value, dict):
        return datetime.fromisoformat(value["date"]) if "date" in value else Labelled(**value)
    return value if isinstance(value, str) else float(value)


def _cell_as_json(value: Any, labels: dict[Any, str]) -> object:
    """Return a cell as a JSON value, with its label if it has one. A missing value is blank."""
    if isinstance(value, date):
        return {"date": value.isoformat()}
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return ""
    return {"value": value, "label": labels[value]} if value in labels else value


def _stata_time(value: object, unit: timedelta) -> object:
    """Convert Stata's count of units since 1960 to a datetime, and leave other values alone.

    The library converts only the plainest formats, and REDCap's %dM_d,_CY is none of them.
    """
    is_number = isinstance(value, int | float) and math.isfinite(value)
    return _STATA_EPOCH + cast(float, value) * unit if is_number else value


def _limit_memory() -> None:
    """Limit this process's memory, where the system allows that.

    Windows has no such limit, and macOS refuses it. There, the limits on time and cells hold.
    """
    with suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))


def _write_rows(file_format: str, encoding: str) -> None:
    """Read a statistics file from standard input, and print each row as a line of JSON."""
    import pyreadstat

    _limit_memory()
    read = getattr(pyreadstat, f"read_{file_format}")
    source = io.BytesIO(sys.stdin.buffer.read())
    columns, metadata = read(source, encoding=encoding or None, output_format="dict")
    if sum(map(len, columns.values())) > _MAX_CELLS:
        sys.exit(1)
    stata_formats = metadata.original_variable_types if file_format == "dta" else {}
    for name, display_format in stata_formats.items():
        if match := _STATA_TIME.match(display_format or ""):
            unit = timedelta(days=1) if match["days"] else timedelta(milliseconds=1)
            columns[name] = [_stata_time(value, unit) for value in columns[name]]
    labels = [metadata.variable_value_labels.get(name, {}) for name in columns]
    print(json.dumps(list(columns)))
    for row in zip(*columns.values(), strict=True):
        print(json.dumps(list(map(_cell_as_json, row, labels))))


if __name__ == "__main__":
    _write_rows(*sys.argv[1:])
