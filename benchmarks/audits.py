"""Verify, the export and the board's closed report, for 1,000 to 100,000 synthetic participants.

The records are made by the service's own rules and seals, so that they verify. Each participant has
four decisions, and there is one update.
"""

import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import count, pairwise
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
from app.service.decisions.reports import Submission, prepare_report
from app.service.learning import due, running
from app.service.participants.locked import LockedParticipant
from app.service.results.board import board_report
from app.service.runtime import Runtime
from app.store.audit.staff_actions import Actor
from app.store.decisions import participant_lock, records
from app.store.learning.learner_key import FIRST_LEARNER
from app.store.participants import ParticipantKey
from app.trial.assignment.availability import DecisionRequest
from app.trial.participants.history import History
from app.web.board_page import board_page
from benchmarks.bench import new_bench
from benchmarks.report import peak_megabytes
from simulator.worlds.paper import miwaves_turn

SIZES = (1_000, 10_000, 100_000)
POINTS = 4  # for each participant
BATCH_SIZE = 1_000  # participants whose records one task makes
# The smaller studies run on both sides of the largest, so that drift hits all alike.
RUN_ORDER = (1_000, 10_000, 1_000, 100_000, 10_000, 1_000)
ACTOR = Actor("benchmark")


def _verify(runtime, study):
    """Verify the study, and fail on any mismatch."""
    mismatches = []
    verify(
        runtime,
        study,
        Findings(mismatches.append),
        on_progress=lambda *_: None,
        fingerprint=None,
        workers=useful_workers(runtime, study),
    )
    assert not mismatches, mismatches[0]


def _export(runtime, study):
    """Produce the study's whole export without keeping it, and return its length."""
    return sum(map(len, export(runtime, ACTOR, study, reason=None)))


def _closed_report(runtime, study):
    """Return the page of the board's closed report."""
    return board_page(board_report(runtime, ACTOR, study, closed=True, reason=None))


TASKS = {"verify": _verify, "export": _export, "report": _closed_report}


def measure(report):
    """Report how each task's time and peak memory grow with the number of participants."""
    with ExitStack() as stack:
        urls = {}
        for size in SIZES:
            bench = stack.enter_context(new_bench())
            fill_study(bench, size)
            urls[size] = bench.url
        for task in TASKS:
            all_seconds = defaultdict(list)
            all_peaks = defaultdict(list)
            for size in RUN_ORDER:
                run_seconds, run_peak = _measure_in_a_new_process(task, urls[size])
                all_seconds[size].append(run_seconds)
                all_peaks[size].append(run_peak)
            seconds = {size: median(all_seconds[size]) for size in SIZES}
            peak = {size: median(all_peaks[size]) for size in SIZES}
            for small, large in pairwise(SIZES):
                label = f"{task}, {small:,} to {large:,}"
                detail = f"{seconds[small]:.2f} s, then {seconds[large]:.2f} s"
                report.at_most(f"{label}: times", seconds[large] / seconds[small], 15, detail)
            # Memory is compared only between the last pair of sizes.
            detail = ", ".join(f"{megabytes:.0f}" for megabytes in peak.values()) + " MB"
            report.at_most(f"{label}: times the memory", peak[large] / peak[small], 1.25, detail)


def _measure_in_a_new_process(task, database_url):
    """Run a task in a process of its own, and return its seconds and its peak memory in MB."""
    command = [sys.executable, "-m", __name__, task, database_url]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    seconds, megabytes = output.split()
    return float(seconds), float(megabytes)


def fill_study(bench, size):
    """Create the study "large" with so many participants, their sealed records, and one update."""
    study = bench.add_study("large", size)
    batch_starts = range(0, size, BATCH_SIZE)
    Parallel(n_jobs=2)(delayed(_insert_batch)(bench.url, start) for start in batch_starts)
    bench.sql("UPDATE studies SET simulated_now = starts_at + interval '37 hours'")
    bench.vacuum_and_checkpoint()
    due.request_update(bench.runtime, ACTOR, study, "posterior", "a benchmark")
    running.run_due(bench.runtime, study)
    bench.vacuum_and_checkpoint()


def _insert_batch(database_url, start):
    """Store what `decide` would for a batch of participants, without its round trips.

    The batch begins after the first `start` participants.
    """
    rng = np.random.default_rng(start)
    rows_by_table = {"reports": [], "decisions": [], "rewards": []}
    participant_totals = []
    keys = [ParticipantKey("large", f"p{start + number + 1:06}") for number in range(BATCH_SIZE)]
    with closing(Runtime(database_url)) as runtime, runtime.jobs.begin() as db:
        study = runtime.study("large")
        # Nobody has a record yet, so the first participant's row serves for all.
        participant_row = participant_lock.lock(db, keys[0], 1, None, study.rules.reach, 0)
        policies = {FIRST_LEARNER: participant_row.policy}
        for key in keys:
            history = History(study.protocol)
            sequence = count(1)
            for index in range(1, POINTS + 1):
                now = study.starts_at + timedelta(hours=12 * (index - 1))
                participant = LockedParticipant(
                    key, study, participant_row, now, history, sequence, policies
                )
                point = study.rules.schedule.point(index)
                turn = miwaves_turn(int(rng.integers(4)), False)
                submission = Submission(point, turn.body, turn.report)
                _, (report, reward, _) = prepare_report(db, participant, submission)
                decision = new_decision(db, participant, DecisionRequest(point, now), turn.report)
                history.actions[index] = decision.action
                sealed = records.sealed_rows(study.seed, report, reward, decision)
                for table, row in zip(("reports", "rewards", "decisions"), sealed, strict=True):
                    if row:
                        rows_by_table[table].append(row)
            participant_totals.append(
                [key.participant_id, decision.sequence, *history.spread_in(None)]
            )
        for table, rows in rows_by_table.items():
            insert = (
                f"INSERT INTO {table} SELECT * FROM json_populate_recordset(NULL::{table}, :rows)"
            )
            db.execute(text(insert), {"rows": to_json(rows).decode()})
        db.execute(
            text("""
            UPDATE participants SET (last_sequence, reward_count, reward_mean, reward_squares)
                = ((s ->> 1)::int, (s ->> 2)::int, (s ->> 3)::float8, (s ->> 4)::float8)
            FROM json_array_elements(:sums) s WHERE (study_id, id) = ('large', s ->> 0)
            """),
            {"sums": to_json(participant_totals).decode()},
        )


def _run_task(task, database_url):
    """Run one task on the study "large", and print its seconds and this process's peak MB."""
    with closing(Runtime(database_url)) as runtime, threadpool_limits(1):
        study = runtime.study("large")
        began = time.perf_counter()
        TASKS[task](runtime, study)
    megabytes = peak_megabytes()
    print(time.perf_counter() - began, megabytes)


if __name__ == "__main__":
    _run_task(*sys.argv[1:])
