"""Updates at the paper's size, against its dense equations."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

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

ROUNDS = 11


class _Contender(NamedTuple):
    """Something that is timed against the dense update."""

    name: str
    target: float  # how many times faster it must be
    seconds: Callable[[int], float]  # takes the round's number, and measures once


def measure(report):
    """Report how many times faster than one dense update our updates and whole trials are."""
    protocol = default_protocol()
    cohort = default_cohort()
    model = RewardModel(protocol)
    people = draw_participants(cohort, ENVIRONMENTS["minimal"], 120, 30, 0)
    features = play_in_process(Trial(protocol, 0, people)).of().features
    rewards = np.array([person.rewards for person in people], float)
    data = summarise(zip(features, rewards, strict=True), 24)

    def our_update():
        """Compute the posterior as the service does, without refitting."""
        return learn(model, data, model.initial, refit=False)

    def dense_update():
        """Compute the same posterior by the paper's dense equations."""
        return dense_posterior(data, model.prior, model.initial)

    def trial_seconds(policy, seed):
        """Return how long one whole trial of 120 people takes under this policy."""
        setup = Setup({None: PaperPopulation(cohort)}, protocol, 120)
        return median_seconds(lambda: play(setup, Run("minimal", policy, None, seed)), runs=1)

    our_means = our_update().posterior.means.ravel()
    dense_means, _ = dense_update()
    assert np.abs(our_means - dense_means).max() < 1e-9

    with new_bench() as bench:
        nightly_studies = _studies_before_the_last_night(bench, "n")
        weekly_studies = _studies_before_the_last_night(bench, "w")
        contenders = [
            _Contender("posterior in memory", 500, lambda _: median_seconds(our_update, runs=30)),
            _Contender(
                "nightly job",
                20,
                lambda number: _job_seconds(bench, nightly_studies[number], "posterior"),
            ),
            _Contender(
                "weekly job, converged",
                4,
                lambda number: _job_seconds(bench, weekly_studies[number], "hyperparameters"),
            ),
            _Contender("whole trial in process", 3, partial(trial_seconds, "rebandit")),
            _Contender(
                "the same, under the preset", 8, partial(trial_seconds, "rebandit-recommended")
            ),
        ]
        dense_times = []
        times = defaultdict(list)
        for number in range(ROUNDS):  # they take turns, because a shared machine's speed drifts
            dense_times.append(median_seconds(dense_update, runs=1))
            with threadpool_limits(1):  # as in the service
                for contender in contenders:
                    times[contender.name].append(contender.seconds(number))

    dense_seconds = median(dense_times)
    report.note("the dense update, on all cores: seconds", dense_seconds, "")
    for name, target, _ in contenders:
        seconds = median(times[name])
        detail = f"{1000 * seconds:.1f} ms"
        report.at_least(f"{name}: times faster", dense_seconds / seconds, target, detail)


def _job_seconds(bench, study, kind):
    """Run an update of this kind, and return how long it took. A refit must converge."""
    job = due.request_update(bench.runtime, Actor("benchmark"), study, kind, "a benchmark")
    began = time.perf_counter()
    running.run_due(bench.runtime, study)
    seconds = time.perf_counter() - began
    ((fit,),) = bench.sql("SELECT hyperparameter_fit FROM policies WHERE job_id = :id", id=job.id)
    assert kind == "posterior" or fit["converged"]
    return seconds


def _studies_before_the_last_night(bench, id_prefix):
    """Return a study for each round, with 60 rewards for each participant, two of them new.

    No hyperparameters have been fitted yet, so a fit starts from the prior.
    """
    studies = [
        bench.add_study(f"{id_prefix}{number}", participants=120, points=58)
        for number in range(ROUNDS)
    ]
    for study in studies:
        _job_seconds(bench, study, "posterior")
        bench.add_points(study.id, (59, 60))
    bench.vacuum_and_checkpoint()
    return studies
