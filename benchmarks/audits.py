"""Verify, the export and the board's closed report, for 1,000 to 100,000 synthetic participants.

The records are made by the service's own rules and seals, so that they verify. Each participant has
four decisions, and there is one update.
"""

import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import count, pairwise
from pathlib import Path
from statistics import median

import numpy as np
from joblib import Parallel, delayed
from pydantic_core import to_json
from sqlalchemy import text
from threadpoolctl import threadpool_limits

from app.service.audit.export import export
from app.service.audit.verify.findings import Findings
from app.service.audit.verify.study import useful_workers, verify
from app.service.decisions.randomising import new_decision
from app.service.decisions.reports import Submission, take_report
from app.service.learning import due, running
from app.service.participants.locked import Locked
from app.service.results.board import board_report
from app.service.runtime import Runtime
from app.store.audit.staff_actions import Actor
from app.store.decisions import records, standings
from app.store.participants import ParticipantKey
from app.trial.assignment.availability import Asking
from app.trial.participants.history import History
from app.web.board_page import board_page
from benchmarks.bench import new_bench
from simulator.worlds.paper import miwaves_turn

SIZES, POINTS, AT_ONCE = (1_000, 10_000, 100_000), 4, 1_000
# The smaller studies run on both sides of the largest, so that drift hits all alike.
ORDER = (1_000, 10_000, 1_000, 100_000, 10_000, 1_000)
ACTOR = Actor("benchmark")


def _verify(runtime, study):
    found = []
    verify(
        runtime,
        study,
        Findings(found.append),
        lambda *_: None,
        None,
        useful_workers(runtime, study),
    )
    assert not found, found[0]


WORK = {
    "verify": _verify,
    "export": lambda runtime, study: sum(map(len, export(runtime, ACTOR, study, None))),
    "report": lambda runtime, study: board_page(board_report(runtime, ACTOR, study, True, None)),
}


def measure(report):
    with ExitStack() as stack:
        urls = {size: _filled(stack.enter_context(new_bench()), size) for size in SIZES}
        for name in WORK:
            runs = [(size, *_in_a_process(name, urls[size])) for size in ORDER]
            seconds, peak = (
                {size: median(run[at] for run in runs if run[0] == size) for size in SIZES}
                for at in (1, 2)
            )
            for small, large in pairwise(SIZES):
                growth, label = seconds[large] / seconds[small], f"{name}, {small:,} to {large:,}"
                detail = f"{seconds[small]:.2f} s, then {seconds[large]:.2f} s"
                report.at_most(f"{label}: times", growth, 15, detail)
            detail = ", ".join(f"{megabytes:.0f}" for megabytes in peak.values()) + " MB"
            report.at_most(f"{label}: times the memory", peak[large] / peak[small], 1.25, detail)


def _in_a_process(name, url):
    """Its seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", __name__, name, url]
    return map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())


def _filled(bench, size):
    study = bench.study("large", size)
    Parallel(2)(delayed(_play)(bench.url, first) for first in range(0, size, AT_ONCE))
    bench.sql("UPDATE studies SET simulated_now = starts_at + interval '37 hours'")
    bench.settle()
    due.request_update(bench.runtime, ACTOR, study, "posterior", "a benchmark")
    running.run_due(bench.runtime, study)
    bench.settle()
    return bench.url


def _play(url, first):
    """What `decide` would store for these participants, without its round trips."""
    rng, rows, sums = (
        np.random.default_rng(first),
        {"reports": [], "decisions": [], "rewards": []},
        [],
    )
    with closing(Runtime(url)) as runtime, runtime.jobs.begin() as db:
        study, keys = (
            runtime.study("large"),
            [ParticipantKey("large", f"p{first + n + 1:06}") for n in range(AT_ONCE)],
        )
        fresh = standings.lock(db, keys[0], 1, None, study.rules.reach, 0)
        for key in keys:
            history, sequence = History(study.protocol), count(1)
            for index in range(1, POINTS + 1):
                now = study.starts_at + timedelta(hours=12 * (index - 1))
                participant, turn = (
                    Locked(key, study, fresh, now, history, sequence),
                    miwaves_turn(int(rng.integers(4)), False),
                )
                sent = Submission(study.rules.schedule.point(index), turn.body, turn.report)
                _, (report, reward, _) = take_report(db, participant, sent)
                decision = new_decision(db, participant, Asking(sent.point, now), sent.report)
                history.actions[index] = decision.action
                sealed = records.sealed_rows(study.seed, report, reward, decision)
                for table, row in zip(("reports", "rewards", "decisions"), sealed, strict=True):
                    rows[table] += [row] if row else []
            sums.append([key.participant_id, decision.sequence, *history.spread])
        for table, own in rows.items():
            insert = (
                f"INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, :rows)"
            )
            db.execute(text(insert), {"rows": to_json(own).decode()})
        db.execute(
            text("""
            UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares)
                = ((s ->> 1)::int, (s ->> 2)::int, (s ->> 3)::float8, (s ->> 4)::float8)
            FROM json_array_elements(:sums) s WHERE (study_id, id) = ('large', s ->> 0)
            """),
            {"sums": to_json(sums).decode()},
        )


if __name__ == "__main__":
    with closing(Runtime(sys.argv[2])) as opened, threadpool_limits(1):
        large, began = opened.study("large"), time.perf_counter()
        WORK[sys.argv[1]](opened, large)
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(time.perf_counter() - began, int(kilobytes) / 1000)
