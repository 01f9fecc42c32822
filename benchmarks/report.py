"""Measure time and memory, and print each measurement against its target."""

import re
from pathlib import Path
from statistics import median
from timeit import repeat


class Report:
    """A printer of measurements, one to a line, which counts those that miss their targets."""

    def __init__(self):
        self.missed = 0

    def at_least(self, name, value, target, detail):
        """Print a measurement that must not be below its target."""
        self._print_line(name, value, f">= {target:g}", value >= target, detail)

    def at_most(self, name, value, target, detail):
        """Print a measurement that must not be above its target."""
        self._print_line(name, value, f"<= {target:g}", value <= target, detail)

    def note(self, name, value, detail):
        """Print a measurement that has no target."""
        self._print_line(name, value, "", True, detail)

    def _print_line(self, name, value, target, is_met, detail):
        """Print one measurement in columns, and mark and count it if it missed its target."""
        if not is_met:
            self.missed += 1
        verdict = "" if is_met else "MISSED"
        print(f"{name:56}{value:9.2f} {target:8}{verdict:7}{detail}", flush=True)


def median_seconds(work, runs):
    """Call `work` so many times, and return the median of the seconds that a call took."""
    return median(repeat(work, number=1, repeat=runs))


def peak_megabytes(pid="self"):
    """Return the most resident memory that a process has held so far. It needs Linux."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1000
