"""The largest file of outcomes: its time and memory, and what a stop waits meanwhile."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import datetime, timedelta
from tempfile import TemporaryFile

from app.service.imports.options import MAX_ROWS
from benchmarks.bench import START, new_bench
from benchmarks.report import peak_megabytes

_PEOPLE = 125
_MINUTES = MAX_ROWS // _PEOPLE  # nearly 28 days
_POINTS = 56
_REASON = {"reason": "a benchmark"}


def _write_steps(file):
    """Write a row for each person and minute, in local time, with the people mixed."""
    start = datetime.fromisoformat(START)
    file.write(b"id,time,value\n")
    for minute in range(_MINUTES):
        stamp = f"{start + timedelta(minutes=minute):%Y-%m-%d %H:%M:%S}"
        rows = (f"p{n:06},{stamp},{n * minute % 120}\n" for n in range(1, _PEOPLE + 1))
        file.write("".join(rows).encode())
    file.seek(0)


def measure(report):
    """Report on the import of 5 million rows over HTTP, during which the study is often paused."""
    with new_bench() as bench, TemporaryFile() as file:
        bench.add_study("s", _PEOPLE, _POINTS)
        bench.sql("UPDATE studies SET simulated_now = starts_at + interval '28 days'")
        _write_steps(file)
        with bench.serving() as service, ThreadPoolExecutor(1) as pool:
            amendment = {"changes": {"outcomes": {"steps": {"min": 0, "max": 10_000}}}}
            service.post("/s/amendments", json=amendment | _REASON)
            peak_before = peak_megabytes(service.process.pid)
            options = {"minutes": 60, "times": "local", "outcome": "steps"}
            pause_seconds = []
            began = time.perf_counter()
            importing = pool.submit(service.post, "/s/rewards/import", params=options, content=file)
            while not wait([importing], timeout=0.5).done:
                pause_began = time.perf_counter()
                service.post("/s/pause", json=_REASON)
                pause_seconds.append(time.perf_counter() - pause_began)
                service.post("/s/resume", json=_REASON)
            seconds = time.perf_counter() - began
            peak_growth = peak_megabytes(service.process.pid) - peak_before
        answer = importing.result()
        assert (answer["rows"], answer["new"]) == (MAX_ROWS, _PEOPLE * _POINTS), answer
        assert bench.sql("SELECT count(*) FROM outcomes") == [(answer["new"],)]
    report.note("importing 5 million rows: seconds", seconds, f"{answer['new']:,} values")
    report.at_most("importing them: MB more at the peak", peak_growth, 150, "")
    detail = f"the slowest of {len(pause_seconds)}"
    report.at_most("a pause during that import: seconds", max(pause_seconds), 2, detail)
