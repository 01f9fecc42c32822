"""Updates at the paper's size, against its dense equations."""

import time
from collections import defaultdict
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from app.bandit.model import summarise
from app.service.learning import due, running
from app.store.audit.staff_actions import Actor
from app.trial.learning.reward_model import RewardModel
from app.trial.learning.update import learn
from app.trial.protocol.new import default_protocol
from benchmarks.bench import new_bench
from benchmarks.dense import dense_posterior
from benchmarks.report import median_seconds
from simulator.experiment.outcome import Run, Setup, play
from simulator.in_process import play_in_process
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, PaperPopulation, draw_participants

TURNS = 11


def measure(report):
    protocol, cohort = default_protocol(), default_cohort()
    model, people = (
        RewardModel(protocol),
        draw_participants(cohort, ENVIRONMENTS["minimal"], 120, 30, 0),
    )
    features = play_in_process(Trial(protocol, 0, people)).features
    data = summarise(zip(features, np.array([p.rewards for p in people], float), strict=True), 24)
    ours = learn(model, data, model.initial, refit=False).posterior.means.ravel()
    assert np.abs(ours - dense_posterior(data, model.prior, model.initial)[0]).max() < 1e-9

    def trial(policy, seed):
        run = Run("minimal", policy, None, seed)
        return median_seconds(lambda: play(Setup(PaperPopulation(cohort), protocol, 120), run), 1)

    with new_bench() as bench:
        nightly, weekly = _before_the_last_night(bench, "n"), _before_the_last_night(bench, "w")
        contenders = {
            ("posterior in memory", 500): lambda _: median_seconds(
                lambda: learn(model, data, model.initial, False), 30
            ),
            ("nightly job", 20): lambda turn: _job_seconds(bench, nightly[turn], "posterior"),
            ("weekly job, converged", 4): lambda turn: _job_seconds(
                bench, weekly[turn], "hyperparameters"
            ),
            ("whole trial in process", 3): lambda turn: trial("rebandit", turn),
            ("the same, under the preset", 8): lambda turn: trial("rebandit-recommended", turn),
        }
        baseline, times = [], defaultdict(list)
        for turn in range(TURNS):  # in turns, because a shared machine's speed drifts
            baseline.append(
                median_seconds(lambda: dense_posterior(data, model.prior, model.initial), 1)
            )
            with threadpool_limits(1):  # as in the service
                for goal, seconds in contenders.items():
                    times[goal].append(seconds(turn))

    dense = median(baseline)
    report.note("the dense update, on all cores: seconds", dense, "")
    for (name, target), found in times.items():
        seconds = median(found)
        report.at_least(
            f"{name}: times faster", dense / seconds, target, f"{1000 * seconds:.1f} ms"
        )


def _job_seconds(bench, study, kind):
    job = due.request_update(bench.runtime, Actor("benchmark"), study, kind, "a benchmark")
    began = time.perf_counter()
    running.run_due(bench.runtime, study)
    seconds = time.perf_counter() - began
    ((fit,),) = bench.sql("SELECT hyperparameter_fit FROM policies WHERE job_id = :id", id=job.id)
    assert kind == "posterior" or fit["converged"]
    return seconds


def _before_the_last_night(bench, prefix):
    """A study for each turn: 60 rewards each, two of them new. Its fit starts from the prior."""
    studies = [bench.study(f"{prefix}{turn}", 120, 58) for turn in range(TURNS)]
    for study in studies:
        _job_seconds(bench, study, "posterior")
        bench.add_points(study.id, (59, 60))
    bench.settle()
    return studies
