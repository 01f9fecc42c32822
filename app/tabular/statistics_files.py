"""SPSS's .sav, Stata's .dta and SAS's .xpt, by the library pyreadstat.

That is written in C, so it runs in a process of its own: a damaged upload cannot end the service.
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

_SECONDS, _MEMORY_BYTES, _MAX_CELLS = 120, 4 * 2**30, 20_000_000
_STATA_VERSIONS = range(104, 116)  # before they began with a tag
_STATA_TIME = re.compile("%-?(?:(?P<days>t?d)|t[cC])")  # how a date's or a time's format begins
_STATA_EPOCH = datetime.fromisoformat("1960-01-01")


def format_of(content: bytes) -> str | None:
    """As pyreadstat names it."""
    if content.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if content.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    is_old_stata = content[1:3] in (b"\x01\x01", b"\x02\x01") and content[0] in _STATA_VERSIONS
    return "dta" if is_old_stata or content.startswith(b"<stata_dta>") else None


def statistics_grid(content: bytes, kind: str, encoding: str | None) -> Grid:
    if find_spec("pyreadstat") is None:
        raise BadTable(
            "this is an SPSS, Stata or SAS file: install reBandit with its extra, as "
            "`rebandit[stats]`, or save the table as CSV"
        )
    # With -P, an `app.py` in the current folder is not taken for this package.
    command = [sys.executable, "-P", "-m", __name__, kind, encoding or ""]
    try:
        done = subprocess.run(
            command, input=content, capture_output=True, timeout=_SECONDS, check=True
        )
    except subprocess.SubprocessError:
        raise BadTable(
            "this SPSS, Stata or SAS file is damaged, too large, or in an encoding that it does "
            "not name: state the encoding, or save the table as CSV"
        ) from None
    return Grid(kind, (list(map(_cell, json.loads(line))) for line in done.stdout.splitlines()))


def _cell(sent: Any) -> Cell:
    if isinstance(sent, dict):
        return datetime.fromisoformat(sent["date"]) if "date" in sent else Labelled(**sent)
    return sent if isinstance(sent, str) else float(sent)


def _as_json(value: Any, labels: dict[Any, str]) -> object:
    if isinstance(value, date):
        return {"date": value.isoformat()}
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return ""
    return {"value": value, "label": labels[value]} if value in labels else value


def _stata_time(value: object, unit: timedelta) -> object:
    """The library converts only the plainest formats, and REDCap's %dM_d,_CY is none of them."""
    is_number = isinstance(value, int | float) and math.isfinite(value)
    return _STATA_EPOCH + cast(float, value) * unit if is_number else value


def _limit_memory() -> None:
    """Windows has no such limit, and macOS refuses it. There, the limits on time and cells hold."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))


def _write_rows(kind: str, encoding: str) -> None:
    """From standard input, as lines of JSON."""
    import pyreadstat

    _limit_memory()
    read, source = getattr(pyreadstat, f"read_{kind}"), io.BytesIO(sys.stdin.buffer.read())
    columns, about = read(source, encoding=encoding or None, output_format="dict")
    if sum(map(len, columns.values())) > _MAX_CELLS:
        sys.exit(1)
    for name, written in about.original_variable_types.items() if kind == "dta" else ():
        if found := _STATA_TIME.match(written or ""):
            unit = timedelta(days=1) if found["days"] else timedelta(milliseconds=1)
            columns[name] = [_stata_time(value, unit) for value in columns[name]]
    labels = [about.variable_value_labels.get(name, {}) for name in columns]
    print(json.dumps(list(columns)))
    for row in zip(*columns.values(), strict=True):
        print(json.dumps(list(map(_as_json, row, labels))))


if __name__ == "__main__":
    _write_rows(*sys.argv[1:])
