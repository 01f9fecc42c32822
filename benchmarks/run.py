"""python -m benchmarks.run [learning] [serving] [limits] [scale] [audits]"""

import sys

from benchmarks import audits, learning, limits, scale, serving
from benchmarks.report import Report

PARTS = {
    "learning": learning,
    "serving": serving,
    "limits": limits,
    "scale": scale,
    "audits": audits,
}

if __name__ == "__main__":
    report = Report()
    for name in sys.argv[1:] or PARTS:
        PARTS[name].measure(report)
    sys.exit(report.missed > 0)
