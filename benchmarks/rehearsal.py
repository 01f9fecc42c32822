"""How quickly trials play in memory: `experiment` against release 0.3.0's, and `scenarios`.

The release is unpacked from git. The two take turns on one core, and their start-up is subtracted.
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from tests.generated.stage import unpack
from tests.releases.test_data_folders import COMMITS

ROOT = Path(__file__).parents[1]
RELEASE = "0.3.0"
ROUNDS = 3
# By policy, how many trials are timed. An experiment plays each under a coin as well.
TRIALS = {"rebandit-recommended-2": 20, "rebandit": 10, "rebandit-paper": 4}


def measure(report):
    """Report the speed of experiments against the release's, and the minutes for the scenarios."""
    with TemporaryDirectory() as scratch:
        release = Path(scratch, "release")
        release.mkdir()
        unpack(COMMITS[RELEASE], release)
        for policy, trials in TRIALS.items():
            then, now = _seconds_a_trial([release, ROOT], policy, trials)
            detail = f"{1000 * now:.0f} ms a pair of trials, against {1000 * then:.0f} ms"
            report.at_least(f"experiment, {policy}: times faster", then / now, 2, detail)
        protocol = ROOT / "examples" / "hypertension.toml"
        began = time.monotonic()
        _simulator(ROOT, "scenarios", "--protocol", protocol, "--out", Path(scratch, "scenarios"))
        minutes = (time.monotonic() - began) / 60
    report.at_most("scenarios, 150 people for 12 weeks: minutes", minutes, 10, "on all cores")


def _seconds_a_trial(sources, policy, trials):
    """Return each source's processor time for a pair of trials, and check that results agree."""
    seconds = {source: [] for source in sources}
    results = set()
    for _ in range(ROUNDS):
        for source in sources:
            start_up, _ = _experiment(source, policy, 1)
            whole, result = _experiment(source, policy, 1 + trials)
            seconds[source].append((whole - start_up) / trials)
            results.add(result)
    assert len(results) == 1, f"{policy} gives other results than in {RELEASE}"
    return [median(seconds[source]) for source in sources]


def _experiment(source, policy, trials):
    """Run one experiment, and return its processor time and its trials.csv."""
    with TemporaryDirectory() as out:
        options = {"policies": policy, "environments": "minimal", "action-cost": 0.1}
        options |= {"trials": trials, "jobs": 1, "out": out}
        before = _seconds_of_children()
        _simulator(source, "experiment", *(f"--{name}={value}" for name, value in options.items()))
        return _seconds_of_children() - before, Path(out, "trials.csv").read_text()


def _simulator(source, *arguments):
    """Run `rebandit-sim` from the code in that folder."""
    command = [sys.executable, "-m", "simulator", *arguments]
    environment = os.environ | {"PYTHONPATH": str(source)}
    subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True)


def _seconds_of_children():
    """Return the processor time of all finished child processes so far."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
