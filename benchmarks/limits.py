"""Input past each limit: how soon it is refused, and what memory that takes."""

import io
import json
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import openpyxl

from benchmarks.bench import new_bench
from benchmarks.report import peak_megabytes

_HEADER = b"id,start_date\n"
_IMPORT_PATH = "/s/participants/import"
_XML_ROW = b"<row><c><v>1</v></c><c><v>46391</v></c></row>"


class _Case(NamedTuple):
    """A request that the service must refuse."""

    path: str  # below /v1/studies
    make_body: Callable[[], object]
    status: int


def _workbook(extra_xml):
    """Return a small xlsx roster, with this XML added at the end of its sheet's data."""
    book = openpyxl.Workbook()
    book.active.append(["id", "start_date"])
    small = io.BytesIO()
    book.save(small)
    large = io.BytesIO()
    with (
        zipfile.ZipFile(small) as source,
        zipfile.ZipFile(large, "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in source.namelist():
            content = source.read(name)
            if name == "xl/worksheets/sheet1.xml":
                content = content.replace(b"</sheetData>", extra_xml + b"</sheetData>")
            copy.writestr(name, content)
    return large.getvalue()


def _roster(rows):
    """Return a valid CSV roster of so many participants."""
    return _HEADER + b"".join(b"p%d,2027-01-04\n" % number for number in range(rows))


def _study_with_many_components():
    """Return the JSON body of a new study that has 3,000 components."""
    components = {f"c{number}": {"times_of_day": [f"t{number}"]} for number in range(3_000)}
    return json.dumps({"id": "c", "protocol": {"design": "custom", "components": components}})


_CASES = {
    "JSON of 100 MB, chunked": _Case("", lambda: iter([b" " * 2**20] * 100), 413),
    "JSON nested 100,000 deep": _Case("", lambda: b"[" * 100_000, 422),
    "a protocol of 3,000 components": _Case("", _study_with_many_components, 422),
    "a roster of 100 MB, chunked": _Case(_IMPORT_PATH, lambda: iter([b"a" * 2**20] * 100), 413),
    "a roster of 200,001 rows": _Case(_IMPORT_PATH, lambda: _roster(200_001), 422),
    "a roster of 20 million blank lines": _Case(
        _IMPORT_PATH, lambda: _HEADER + b"\n" * 20_000_000, 422
    ),
    "a roster of one 20 MB line": _Case(_IMPORT_PATH, lambda: b"," * 20_000_000, 422),
    "a roster of 20 lines of a million cells": _Case(
        _IMPORT_PATH, lambda: (b"," * 999_000 + b"\n") * 20, 422
    ),
    "xlsx of 200,001 rows": _Case(_IMPORT_PATH, lambda: _workbook(_XML_ROW * 200_001), 422),
    "xlsx that unpacks to 500 MB": _Case(_IMPORT_PATH, lambda: _workbook(b" " * 500_000_000), 422),
    "xlsx with a row of 60 MB": _Case(
        _IMPORT_PATH, lambda: _workbook(b"<row>" + b"<c/>" * 15_000_000), 422
    ),
}


def _time_deciding_ahead(service):
    """Return the seconds to decide the most points ahead, and those of one ordinary decision."""
    times = {f"t{hour:02}": f"{hour:02}:30" for hour in range(24)}
    protocol = {
        "design": "custom",
        "reward": {"min": 0, "max": 1},
        "times_of_day": list(times),
        "ahead_days": 14,
        "max_messages_per_week": 50,
        "min_minutes_between_messages": 30,
        "components": {"learned": {}, "fixed": {"policy": "fixed"}},
    }
    study = {"id": "ahead", "clock": "simulated", "starts_at": "2027-01-04T00:00Z"}
    service.post("", json=study | {"protocol": protocol})
    for participant_id in ("offline", "online"):
        person = {"id": participant_id, "start_date": "2027-01-04", "notification_times": times}
        service.post("/ahead/participants", json=person)
    began = time.perf_counter()
    for name in times:
        point = {"day": 1, "time_of_day": name, "component": "learned"}
        service.post("/ahead/participants/online/decisions", json=point)
    ahead_began = time.perf_counter()
    fetched = service.post("/ahead/participants/offline/decisions/ahead", json={"days": 14})
    assert len(fetched["decisions"]) == 14 * 48
    return time.perf_counter() - ahead_began, (ahead_began - began) / len(times)


def _time_pauses_during_an_import(service):
    """Keep pausing a study while a large roster is imported into it.

    Return the import's seconds, and a list of the seconds that each request to pause took.
    """
    service.post("", json={"id": "stopped"})
    rows = b"".join(b"p%d,2027-01-04,screened\n" % number for number in range(200_000))
    reason = {"reason": "a benchmark"}
    pause_seconds = []
    began = time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        roster = b"id,start_date,reason\n" + rows
        importing = pool.submit(service.post, "/stopped/participants/import", content=roster)
        while not wait([importing], timeout=0.25).done:
            pause_began = time.perf_counter()
            service.post("/stopped/pause", json=reason)
            pause_seconds.append(time.perf_counter() - pause_began)
            service.post("/stopped/resume", json=reason)
    assert importing.result()["enrolled"] == 200_000
    return time.perf_counter() - began, pause_seconds


def measure(report):
    """Report the time and memory of refusing each case, and the times of the largest allowed."""
    with new_bench() as bench, bench.serving() as service:
        service.post("", json={"id": "s"})
        peak_before = peak_megabytes(service.process.pid)
        refusal_seconds = {}
        for name, case in _CASES.items():
            body = case.make_body()
            began = time.perf_counter()
            response = service.http.post(f"/v1/studies{case.path}", content=body)
            refusal_seconds[name] = time.perf_counter() - began
            assert response.status_code == case.status, response.text[:200]
        peak_growth = peak_megabytes(service.process.pid) - peak_before
        report.at_most("refusing them all: MB more at the peak", peak_growth, 300, "")

        body = _roster(200_000)
        began = time.perf_counter()
        assert service.post(_IMPORT_PATH, content=body)["enrolled"] == 200_000
        allowed_seconds = time.perf_counter() - began
        import_seconds, pause_seconds = _time_pauses_during_an_import(service)
        ahead_seconds, decision_seconds = _time_deciding_ahead(service)
    report.at_most(
        "14 days of 48 points ahead: times one decision",
        ahead_seconds / decision_seconds,
        200,
        f"{ahead_seconds:.2f} s against {1000 * decision_seconds:.1f} ms",
    )
    slowest_pause = max(pause_seconds)
    report.at_most(
        "a pause during a roster with reasons: share",
        slowest_pause / import_seconds,
        0.05,
        f"the slowest of {len(pause_seconds)} took {slowest_pause:.2f} s; "
        f"the import, {import_seconds:.0f} s",
    )
    report.note("importing the largest allowed roster: seconds", allowed_seconds, "")
    for name, seconds in refusal_seconds.items():
        report.at_most(f"{name}: share of that", seconds / allowed_seconds, 0.5, f"{seconds:.2f} s")
