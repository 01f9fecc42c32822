"""Learn a new policy version from all rewards so far, inside the caller's transaction."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from app import __version__
from app.bandit.empirical_bayes import Fit, held_back
from app.bandit.model import Array, Statistics, summarise
from app.service.runtime import Runtime, Study
from app.store.id_ranges import id_ranges
from app.store.learning import marks, policies, posteriors, reward_uses
from app.store.learning.jobs import Job
from app.store.learning.policies import HyperparameterFit, Policy
from app.store.monitoring import incidents
from app.store.studies import StoredStudy
from app.trial.learning.update import learn, objective


class Outcome(NamedTuple):
    policy_version: int | None
    detail: str


_NOTHING_NEW = Outcome(None, "nothing new to learn from")


class _Rewards(NamedTuple):
    counts: list[tuple[str, int]]  # by participant, in the order of the statistics
    fresh: int
    statistics: Statistics


def update_policy(runtime: Runtime, db: Connection, job: Job, log: StoredStudy) -> Outcome:
    """Under the protocol and the exclusions of `log`, the study as the caller has just read it.

    The caller holds the study's update lock, so nobody else claims rewards or versions.
    """
    study = runtime.study_in(db, log.id, log.protocol_version)
    if not study.learns:
        return Outcome(None, "the fixed policy does not learn")
    now, current = runtime.study_time(db, study), policies.latest(db, study.id)
    version, restart = current.version + 1, _must_restart(runtime, db, study, current)
    wants_fit = job.kind == "hyperparameters" and _awaits_fit(current)
    if not (_note_what_came_in(db, log) or restart or wants_fit):
        return _NOTHING_NEW
    counts, fresh, data = _claim_rewards(db, study, version)
    used = int(data.counts.sum())
    refit = used > 0 and (job.kind == "hyperparameters" or (restart and _ever_fitted(db, study)))
    if not (fresh or restart or used != current.rewards_used or (refit and _awaits_fit(current))):
        return _NOTHING_NEW

    start = study.model.initial if restart else current.hyperparameters
    learned = learn(study.model, data, start, refit)
    population, means, covariances = learned.posterior
    policy = Policy(
        study_id=study.id,
        version=version,
        job_id=job.id,
        rewards_used=used,
        participants_used=len(counts),
        population=population,
        hyperparameters=learned.hyperparameters,
        hyperparameter_fit=_summary(learned.fit) if learned.fit else None,
        software_version=__version__,
        published_at=now,
        log_position=log.log_length,
        restarted=restart,
        carryover=learned.carryover,
    )
    policies.add(db, study.seed, policy)
    posteriors.add(db, study.id, version, counts, means, covariances)
    if learned.fit and learned.fit.declined:
        detail = f"policy version {version} keeps the old hyperparameters: {learned.fit.declined}"
        incidents.record(db, study.id, "hyperparameters_rejected", detail)
    elif learned.fit:
        incidents.end(db, study.id, "hyperparameters_rejected")
        _check_shrinkage(db, study, data, policy)
    return Outcome(version, f"learned from {policy.rewards_used} rewards, {fresh} of them new")


def _note_what_came_in(db: Connection, log: StoredStudy) -> bool:
    """Whether anything did, since the last reading.

    The count comes before the reading, so a reward that arrives in between causes one more.
    """
    last, rewards = marks.last(db, log.id), marks.count_rewards(db, log.id)
    marks.put(db, log.id, marks.Mark(rewards, log.log_length))
    if last is None or last.rewards != rewards:
        return True
    return reward_uses.basis_changed_since(db, log.id, last.log_position)


def _check_shrinkage(db: Connection, study: Study, data: Statistics, policy: Policy) -> None:
    wanted = held_back(objective(study.model, study.model.own_part(data)), policy.hyperparameters)
    if not wanted:
        incidents.end(db, study.id, "variances_held_back")
        return
    fitted = policy.hyperparameters.random_effects_covariance
    at = max(wanted, key=lambda weight: wanted[weight] / fitted[weight, weight])
    detail = (
        f"in policy version {policy.version}, shrinkage holds the variance of "
        f"{study.model.terms[at]} at {fitted[at, at]:.2g}; the data suggest about {wanted[at]:.2g}"
    )
    incidents.record(db, study.id, "variances_held_back", detail)


def _must_restart(runtime: Runtime, db: Connection, study: Study, current: Policy) -> bool:
    """Whether the current hyperparameters are no place to start from.

    They may rest on someone who is now excluded. Or they are the prior of a study that began with
    the fixed policy, which has no random effects.
    """
    if current.version == 0:
        return runtime.study_in(db, study.id, 1).model.personalised != study.model.personalised
    return reward_uses.any_excluded_since(db, study.id, current.log_position)


def _ever_fitted(db: Connection, study: Study) -> bool:
    (last,) = policies.fitted(db, study.id, limit=1)
    return last.version > 0


def _awaits_fit(policy: Policy) -> bool:
    fit = policy.hyperparameter_fit
    return policy.rewards_used > 0 and not (fit and fit["accepted"])


def _claim_rewards(db: Connection, study: Study, version: int) -> _Rewards:
    """Sums are made afresh each night: kept ones would be one more thing to audit."""
    counts, fresh = [], []

    def histories() -> Iterator[tuple[Array, Array]]:
        for ids in id_ranges(db, study.id, study.protocol.last_index):
            for own in reward_uses.claim_and_read(db, ids, version, study.model.width):
                fresh.append(own.fresh)
                if len(own.rewards):  # they may all be retracted
                    counts.append((own.participant_id, len(own.rewards)))
                    yield own.features, own.rewards

    statistics = summarise(histories(), study.model.width)
    return _Rewards(counts, sum(fresh), statistics)


def _summary(fit: Fit) -> HyperparameterFit:
    before, after = (
        value if math.isfinite(value) else None
        for value in (fit.objective_before, fit.objective_after)
    )
    return {
        "accepted": fit.declined is None,
        "converged": fit.converged,
        "evaluations": int(fit.evaluations),
        "objective_before": before,
        "objective_after": after,
    }
