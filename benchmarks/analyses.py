"""The time and memory of `rebandit analyze`, on a synthetic export of 100,000 participants."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from app.service.audit.export_columns import FIRST_COLUMNS, LATER_COLUMNS

_PEOPLE = 100_000
_POINTS = 20
_HEADINGS = [*FIRST_COLUMNS, "site", "steps", *LATER_COLUMNS, "arm", "stratum", "component", "step"]
_COMPONENTS = ("medication", "walk")


def write_trial(folder, people, points):
    """Write `export.csv`, with two arms and two components, and `people.csv` as REDCap would."""
    rng = np.random.default_rng(0)
    blank = dict.fromkeys(_HEADINGS, "")
    blank |= {"status": "decided", "decided_at": "2027-01-04T08:00:00+00:00", "available": "1"}
    blank |= {"policy": "rebandit", "reward_revision": "0", "excluded": "0"}
    with (folder / "export.csv").open("w") as export, (folder / "people.csv").open("w") as clinic:
        export.write(",".join(_HEADINGS) + "\n")
        clinic.write("record_id,redcap_event_name,sbp\n")
        for number in range(1, people + 1):
            who = f"p{number:06}"
            site = ("north", "south", "east")[number % 3]
            baseline = rng.normal(150, 10)
            clinic.write(f"{who},baseline_arm_1,{baseline:.0f}\n")
            if rng.random() < 0.9:
                final = baseline - 3 * (number % 2) + rng.normal(0, 8)
                clinic.write(f"{who},week_12_arm_1,{final:.0f}\n")
            row = blank | {"participant_id": who, "participant_number": str(number)}
            row |= {"site": site, "stratum": site, "arm": "ab"[number % 2]}
            for point, (chance, draw, steps, noise) in enumerate(rng.random((points, 4)).tolist()):
                probability = 0.2 + 0.6 * chance
                action = int(draw < probability)
                row["index"] = str(point + 1)
                row["step"] = str(point // 2 + 1)
                row["component"] = _COMPONENTS[point % 2]
                row["probability"] = repr(probability)
                row["action"] = str(action)
                row["steps"] = repr(steps)
                row["reward"] = repr(0.1 * action + steps + noise) if chance < 0.9 else ""
                export.write(",".join(row.values()) + "\n")


def _analyse(folder, options):
    """Run the command in a process of its own. Return its report, seconds and peak megabytes."""
    script = "from app.cli.commands import commands; commands()"
    command = [sys.executable, "-c", script, "analyze", "export.csv", "--json", *options.split()]
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        report = json.load(process.stdout)
        _, _, usage = os.wait4(process.pid, 0)
    return report, time.perf_counter() - began, usage.ru_maxrss / 1000


def measure(report):
    """Report on comparing arms, whose memory is bounded, and on a message's effect."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_trial(folder, _PEOPLE, _POINTS)
        primary = "--people people.csv --outcome sbp@week_12 --controls sbp@baseline"
        for title, options in {
            "analyze --arms --people": f"--arms {primary} --tipping-point",
            "analyze --arms, on the reward": "--arms --component walk",
        }.items():
            found, seconds, megabytes = _analyse(folder, options)
            assert sum(arm["participants"] for arm in found["follow_up"]) == _PEOPLE
            report.at_most(f"{title}: peak MB", megabytes, 600, f"{seconds:.0f} s")
        for title, options in {
            "analyze, one of two components": "--controls steps",
            "analyze --doubly-robust, the same": "--controls steps --doubly-robust",
            "analyze --distal, the same": f"--distal {primary}",
        }.items():
            found, seconds, megabytes = _analyse(folder, f"{options} --component walk")
            report.note(
                f"{title}: peak MB", megabytes, f"{seconds:.0f} s, {found['rows_used']:,} rows"
            )
