"""Judge many generated trials, and count what is found by kind.

python -m tests.generated.soak --help
"""

import argparse
import json
import sys
import time
import traceback
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import autocommit_engine
from tests.conftest import QUICK_SERVER
from tests.generated.histories import dispatching_seeds, generate_trial
from tests.generated.model.ledger import Finding
from tests.generated.stage import open_stage
from tests.generated.trials import as_text, judge_trial, shrink

# A stage keeps some of each service that it has started. After about 200 trials, collecting its
# garbage outlasts a request's deadline.
_TRIALS_ON_A_STAGE = 40


def main():
    options = _options()
    began = time.monotonic()
    seeds = range(options.first, options.first + (1 if options.replay else options.count))
    if options.dispatching:
        seeds = dispatching_seeds(options.first, len(seeds))
    shares = [seeds[offset :: options.processes] for offset in range(options.processes)]
    with _server() as url, ThreadPoolExecutor(options.processes) as threads:
        judged = threads.map(lambda share: _judge_share(url, options, share), shares)
        by_kind = _by_kind(pair for share in judged for pair in share)
        print(f"\n{len(seeds)} trials in {time.monotonic() - began:.0f} s.")
        _print_counts(by_kind)
        if options.shrink is not None:
            _print_shrunk(url, options, by_kind)
    return bool(by_kind)


def _options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--first", type=int, default=0, help="the first seed")
    add("--count", type=int, default=500, help="how many trials")
    add("--processes", type=int, default=2, help="how many services run side by side")
    add("--dispatching", action="store_true", help="only trials in which the service sends texts")
    add("--no-flips", action="store_true", help="play each trial once, and flip no draw")
    add("--commit", help="judge this released commit, and not the working tree")
    add(
        "--shrink",
        nargs="?",
        const="",
        metavar="WORDS",
        help="print a short trial for each kind of finding, or for those with these words",
    )
    add("--replay", type=Path, metavar="FILE", help="judge only the trial in this file")
    return parser.parse_args()


@contextmanager
def _server():
    with TemporaryDirectory() as folder, EmbeddedPostgres(Path(folder) / "data").in_use() as url:
        with autocommit_engine(url).connect() as db:
            for setting in QUICK_SERVER:
                db.exec_driver_sql(f"ALTER SYSTEM SET {setting}")
            db.exec_driver_sql("SELECT pg_reload_conf()")
        yield url


def _judge_share(url, options, seeds):
    return [
        pair
        for first in range(0, len(seeds), _TRIALS_ON_A_STAGE)
        for pair in _judge_on_one_stage(url, options, seeds[first : first + _TRIALS_ON_A_STAGE])
    ]


def _judge_on_one_stage(url, options, seeds):
    judged = []
    with open_stage(url, options.commit) as stage:
        for seed in seeds:
            trial = (
                json.loads(options.replay.read_text())
                if options.replay
                else generate_trial(seed, stage.lacks)
            )
            try:
                findings = judge_trial(stage, trial, flipping=not options.no_flips)
            except Exception as error:  # one trial's failure must not cost the others' findings
                findings = [
                    Finding(
                        0,
                        f"the trial cannot be played: {type(error).__name__}",
                        traceback.format_exc(),
                    )
                ]
            print(f"F({seed})" if findings else ".", end="", flush=True)
            judged.append((trial, findings))
    return judged


def _by_kind(judged):
    """For each rule and kind, the trials that have it, each with its first such finding."""
    by_kind = defaultdict(dict)
    for trial, findings in sorted(judged, key=lambda pair: pair[0]["seed"]):
        for finding in findings:
            by_kind[finding.rule, finding.kind].setdefault(trial["seed"], (trial, finding))
    return dict(sorted(by_kind.items()))


def _print_counts(by_kind):
    print("rule  trials  finding" if by_kind else "Nothing was found.")
    for (rule, kind), cases in by_kind.items():
        seed, (_, finding) = next(iter(cases.items()))
        seeds = ", ".join(map(str, list(cases)[:8]))
        print(f"{rule:4}  {len(cases):6}  {kind} (seeds {seeds})")
        print(f"{'':14}  seed {seed}, step {finding.step}: {finding.detail}")


def _print_shrunk(url, options, by_kind):
    with open_stage(url, options.commit) as stage:
        for (_, kind), cases in by_kind.items():
            if options.shrink in kind and "cannot be played" not in kind:
                earliest = min(
                    cases.values(), key=lambda case: case[1].step or len(case[0]["steps"])
                )
                trial, finding = shrink(stage, *earliest)
                print(f"\n{kind}: {finding.detail}\n{as_text(trial)}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
