"""The archive, the manuscript and the evaluation of a synthetic trial of four decisions a person.

python -m benchmarks.archives [PARTICIPANTS]
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.audits import fill_study
from benchmarks.bench import new_bench
from benchmarks.report import Report

# It reports on itself, since a child's `ru_maxrss` starts from its parent's.
_MEASURED_COMMAND = """
import time
from app.cli.commands import commands
from benchmarks.report import peak_megabytes
commands(standalone_mode=False)
print(time.process_time(), peak_megabytes())
"""


def _run(database_url, *arguments):
    """Run a command in a process of its own. Return its processor seconds and peak megabytes."""
    command = [sys.executable, "-c", _MEASURED_COMMAND, *arguments]
    environment = os.environ | {"REBANDIT_DATABASE_URL": database_url}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return map(float, output.splitlines()[-1].split())


def measure(report, people=100_000):
    """Report the time and the memory of each command, for a multiple of 1,000 participants."""
    with new_bench() as bench, TemporaryDirectory() as folder:
        fill_study(bench, people)
        archive = Path(folder, "archive")
        for arguments in (
            ("archive", "large", "--out", archive),
            ("verify", "--archive", archive),
            ("manuscript", "large", "--out", Path(folder, "paper")),
            ("evaluate", "large", "--reruns", "0"),
        ):
            seconds, megabytes = _run(bench.url, *arguments)
            detail = f"{seconds:.0f} processor seconds"
            report.at_most(f"{arguments[0]}, {people:,} people: peak MB", megabytes, 600, detail)
        size = sum(file.stat().st_size for file in archive.iterdir())
        report.note("the archive: MB", size / 1e6, f"{people:,} people")


if __name__ == "__main__":
    measure(Report(), *map(int, sys.argv[1:]))
