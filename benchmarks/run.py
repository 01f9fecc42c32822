"""Run the named benchmarks of speed and memory, or all of them. A missed target makes it fail.

python -m benchmarks.run [learning] [rehearsal] [serving] [events] [limits] [scale] [audits]
    [imports] [dispatch] [analyses] [archives]
"""

import sys

from benchmarks import (
    analyses,
    archives,
    audits,
    dispatch,
    events,
    imports,
    learning,
    limits,
    rehearsal,
    scale,
    serving,
)
from benchmarks.report import Report

BENCHMARKS = {
    "learning": learning,
    "rehearsal": rehearsal,
    "serving": serving,
    "events": events,
    "limits": limits,
    "scale": scale,
    "audits": audits,
    "imports": imports,
    "dispatch": dispatch,
    "analyses": analyses,
    "archives": archives,
}

if __name__ == "__main__":
    report = Report()
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name].measure(report)
    sys.exit(report.missed > 0)
