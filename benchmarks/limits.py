"""Input past each limit: how soon it is refused, and what memory that takes."""

import io
import json
import re
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import openpyxl

from benchmarks.bench import new_bench

_HEADER = b"id,start_date\n"


def _workbook(rows, part="xl/worksheets/sheet1.xml"):
    """A small workbook, with these rows of XML added at the end of one part's data."""
    book, small, large = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append(["id", "start_date"])
    book.save(small)
    with (
        zipfile.ZipFile(small) as source,
        zipfile.ZipFile(large, "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in source.namelist():
            extra = rows if name == part else b""
            copy.writestr(name, source.read(name).replace(b"</sheetData>", extra + b"</sheetData>"))
    return large.getvalue()


def _roster(rows):
    return _HEADER + b"".join(b"p%d,2027-01-04\n" % number for number in range(rows))


def _many_components():
    components = {f"c{number}": {"times_of_day": [f"t{number}"]} for number in range(3_000)}
    return json.dumps({"id": "c", "protocol": {"design": "custom", "components": components}})


def _fetch_in_decisions(served):
    """The seconds to decide the most points ahead, and those of one decision in the same study."""
    times = {f"t{hour:02}": f"{hour:02}:30" for hour in range(24)}
    protocol = {"design": "custom", "reward": {"min": 0, "max": 1}, "times_of_day": list(times)}
    protocol |= {"ahead_days": 14, "max_messages_per_week": 50, "min_minutes_between_messages": 30}
    protocol["components"] = {"learned": {}, "fixed": {"policy": "fixed"}}
    study = {"id": "ahead", "clock": "simulated", "starts_at": "2027-01-04T00:00Z"}
    served.post("", json=study | {"protocol": protocol})
    for who in ("offline", "online"):
        person = {"id": who, "start_date": "2027-01-04", "notification_times": times}
        served.post("/ahead/participants", json=person)
    began = time.perf_counter()
    for name in times:
        point = {"day": 1, "time_of_day": name, "component": "learned"}
        served.post("/ahead/participants/online/decisions", json=point)
    between = time.perf_counter()
    fetched = served.post("/ahead/participants/offline/decisions/ahead", json={"days": 14})
    assert len(fetched["decisions"]) == 14 * 48
    return time.perf_counter() - between, (between - began) / len(times)


def _stops_during_a_roster(served):
    """The import's seconds, and each pause's."""
    served.post("", json={"id": "stopped"})
    rows = b"".join(b"p%d,2027-01-04,screened\n" % number for number in range(200_000))
    stops, why, began = [], {"reason": "a benchmark"}, time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        path, content = "/stopped/participants/import", b"id,start_date,reason\n" + rows
        importing = pool.submit(served.post, path, content=content)
        while not wait([importing], timeout=0.25).done:
            asked = time.perf_counter()
            served.post("/stopped/pause", json=why)
            stops.append(time.perf_counter() - asked)
            served.post("/stopped/resume", json=why)
    assert importing.result()["enrolled"] == 200_000
    return time.perf_counter() - began, stops


def measure(report):
    roster, row = "/s/participants/import", b"<row><c><v>1</v></c><c><v>46391</v></c></row>"
    cases = {
        "JSON of 100 MB, chunked": ("", lambda: iter([b" " * 2**20] * 100), 413),
        "JSON nested 100,000 deep": ("", lambda: b"[" * 100_000, 422),
        "a protocol of 3,000 components": ("", _many_components, 422),
        "a roster of 100 MB, chunked": (roster, lambda: iter([b"a" * 2**20] * 100), 413),
        "a roster of 200,001 rows": (roster, lambda: _roster(200_001), 422),
        "a roster of 20 million blank lines": (roster, lambda: _HEADER + b"\n" * 20_000_000, 422),
        "a roster of one 20 MB line": (roster, lambda: b"," * 20_000_000, 422),
        "a roster of 20 lines of a million cells": (
            roster,
            lambda: (b"," * 999_000 + b"\n") * 20,
            422,
        ),
        "xlsx of 200,001 rows": (roster, lambda: _workbook(row * 200_001), 422),
        "xlsx that unpacks to 500 MB": (roster, lambda: _workbook(b" " * 500_000_000), 422),
        "xlsx with a row of 60 MB": (
            roster,
            lambda: _workbook(b"<row>" + b"<c/>" * 15_000_000),
            422,
        ),
    }
    with new_bench() as bench, bench.serving() as served:
        served.post("", json={"id": "s"})
        status = Path(f"/proc/{served.process.pid}/status")

        def peak_megabytes():
            return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1000

        before, times = peak_megabytes(), {}
        for name, (path, make, expected) in cases.items():
            content, began = make(), time.perf_counter()
            response = served.http.post(f"/v1/studies{path}", content=content)
            times[name] = time.perf_counter() - began
            assert response.status_code == expected, response.text[:200]
        report.at_most("refusing them all: MB more at the peak", peak_megabytes() - before, 300, "")

        content, began = _roster(200_000), time.perf_counter()
        assert served.post(roster, content=content)["enrolled"] == 200_000
        allowed = time.perf_counter() - began
        importing, stops = _stops_during_a_roster(served)
        fetching, deciding = _fetch_in_decisions(served)
    detail = f"{fetching:.2f} s against {1000 * deciding:.1f} ms"
    report.at_most(
        "14 days of 48 points ahead: times one decision", fetching / deciding, 200, detail
    )
    detail = f"the slowest of {len(stops)} took {max(stops):.2f} s; the import, {importing:.0f} s"
    report.at_most(
        "a pause during a roster with reasons: share", max(stops) / importing, 0.05, detail
    )
    report.note("importing the largest allowed roster: seconds", allowed, "")
    for name, seconds in times.items():
        report.at_most(f"{name}: share of that", seconds / allowed, 0.5, f"{seconds:.2f} s")
