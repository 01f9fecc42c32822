"""Learn a new policy version from all rewards so far, inside the caller's transaction."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection

from app import __version__
from app.bandit.empirical_bayes import Fit, overshrunk_variances
from app.bandit.model import Array, Statistics, summarise
from app.service.learners import StudyLearner
from app.service.runtime import Runtime
from app.store.id_ranges import id_ranges
from app.store.learning import marks, policies, posteriors, reward_uses
from app.store.learning.jobs import Job
from app.store.learning.learner_key import LearnerKey
from app.store.learning.policies import HyperparameterFit, Policy
from app.store.monitoring import incidents
from app.store.studies import StoredStudy
from app.trial.learning.update import learn, objective
from app.trial.wording import rounded


class Outcome(NamedTuple):
    """What an update did: the version that it published, if any, and a sentence for its job."""

    policy_version: int | None
    detail: str


_NOTHING_NEW = Outcome(None, "nothing new to learn from")


class _Rewards(NamedTuple):
    """The rewards that an update learns from, summed up for each participant."""

    counts: list[tuple[str, int]]  # by participant, in the order of the statistics
    new_count: int  # how many of them no earlier version has used
    statistics: Statistics


def update_policy(runtime: Runtime, db: Connection, job: Job, stored: StoredStudy) -> Outcome:
    """Learn and store the next policy version, unless there is nothing new to learn from.

    `stored` is the study as the caller has just read it, whose protocol and exclusions apply. The
    caller holds the learner's update lock, so nobody else claims rewards or versions.
    """
    study = runtime.study_in(db, stored.id, stored.protocol_version)
    learner = study.learner_stored_as(job.learner)
    if not learner.keys.learns:
        return Outcome(None, "the fixed policy does not learn")
    now = runtime.study_time(db, study)
    current = policies.latest(db, learner.key)
    version = current.version + 1
    restart = _must_restart(runtime, db, learner, current)
    wants_fit = job.kind == "hyperparameters" and _awaits_fit(current)
    if not (_mark_and_check_for_news(db, learner.key, stored) or restart or wants_fit):
        return _NOTHING_NEW
    counts, new_count, data = _claim_rewards(db, learner, version)
    used = int(data.counts.sum())
    refit = used > 0 and (job.kind == "hyperparameters" or (restart and _ever_fitted(db, learner)))
    if not (
        new_count or restart or used != current.rewards_used or (refit and _awaits_fit(current))
    ):
        return _NOTHING_NEW

    start = learner.model.initial if restart else current.hyperparameters
    learned = learn(learner.model, data, start, refit)
    population, means, covariances = learned.posterior
    policy = Policy(
        study_id=study.id,
        version=version,
        job_id=job.id,
        rewards_used=used,
        participants_used=len(counts),
        population=population,
        hyperparameters=learned.hyperparameters,
        hyperparameter_fit=_fit_summary(learned.fit) if learned.fit else None,
        software_version=__version__,
        published_at=now,
        log_position=stored.log_length,
        restarted=restart,
        carryover=learned.carryover,
        learner=job.learner,
    )
    policies.add(db, study.seed, policy)
    posteriors.add(db, learner.key, version, counts, means, covariances)
    if learned.fit and learned.fit.declined:
        detail = f"policy version {version} keeps the old hyperparameters: {learned.fit.declined}"
        record_incident(db, learner, "hyperparameters_rejected", detail)
    elif learned.fit:
        incidents.end_for_model(db, learner.key, "hyperparameters_rejected")
        _check_shrinkage(db, learner, data, policy)
    return Outcome(version, f"learned from {policy.rewards_used} rewards, {new_count} of them new")


def record_incident(db: Connection, learner: StudyLearner, kind: str, detail: str) -> None:
    """Raise an incident about one learner's updates, which no other learner's update ends."""
    study_id, name = learner.key
    incidents.record(db, study_id, kind, learner.about(detail), learner=name)


def _mark_and_check_for_news(db: Connection, key: LearnerKey, stored: StoredStudy) -> bool:
    """Mark how far the study has got, and return whether anything came in since the last mark.

    That means a reward, or a change that bears on learning. Rewards are counted before they are
    read, so one that arrives in between causes one more reading.
    """
    last = marks.last(db, key)
    reward_count = marks.count_rewards(db, key)
    marks.put(db, key, marks.UpdateMark(reward_count, stored.log_length))
    if last is None or last.rewards != reward_count:
        return True
    return reward_uses.basis_changed_since(db, stored.id, last.log_position)


def _check_shrinkage(
    db: Connection, learner: StudyLearner, data: Statistics, policy: Policy
) -> None:
    """Open or end the incident that shrinkage holds a variance far below what the data suggest."""
    suggested = overshrunk_variances(
        objective(learner.model, learner.model.without_carryover(data)), policy.hyperparameters
    )
    if not suggested:
        incidents.end_for_model(db, learner.key, "variances_held_back")
        return
    fitted = policy.hyperparameters.random_effects_covariance
    worst = max(suggested, key=lambda weight: suggested[weight] / fitted[weight, weight])
    detail = (
        f"in policy version {policy.version}, shrinkage holds the variance of "
        f"{learner.model.terms[worst]} at {rounded(fitted[worst, worst], 2)}; "
        f"the data suggest about {rounded(suggested[worst], 2)}"
    )
    record_incident(db, learner, "variances_held_back", detail)


def _must_restart(runtime: Runtime, db: Connection, learner: StudyLearner, current: Policy) -> bool:
    """Return whether the update must start again from the protocol's hyperparameters.

    The current ones may rest on someone who is now excluded. Or they are the prior of a study that
    began with the fixed policy, which has no random effects.
    """
    if current.version == 0:
        at_first = runtime.study_in(db, current.study_id, 1).learners[learner.component]
        return at_first.model.personalised != learner.model.personalised
    return reward_uses.any_excluded_since(db, learner.key, current.log_position)


def _ever_fitted(db: Connection, learner: StudyLearner) -> bool:
    """Return whether any policy version after the prior has fitted the hyperparameters."""
    (last,) = policies.fitted(db, learner.key, limit=1)
    return last.version > 0


def _awaits_fit(policy: Policy) -> bool:
    """Return whether the policy has learned from rewards, but has no accepted fit of its own."""
    fit = policy.hyperparameter_fit
    return policy.rewards_used > 0 and not (fit and fit["accepted"])


def _claim_rewards(db: Connection, learner: StudyLearner, version: int) -> _Rewards:
    """Mark the new rewards as first used by this version, and sum up all that it learns from.

    The sums are made afresh each night: kept ones would be one more thing to audit.
    """
    study_id, name = learner.key
    model = learner.model
    counts = []
    new_counts = []

    def histories() -> Iterator[tuple[Array, Array]]:
        """Yield each participant's features and rewards, and count them on the way."""
        for ids in id_ranges(db, study_id, model.protocol.last_index):
            for claimed in reward_uses.claim_and_read(db, ids, name, model, version):
                new_counts.append(claimed.fresh)
                if len(claimed.rewards):  # they may all be retracted
                    counts.append((claimed.participant_id, len(claimed.rewards)))
                    yield claimed.features, claimed.rewards

    statistics = summarise(histories(), model.width)
    return _Rewards(counts, sum(new_counts), statistics)


def _fit_summary(fit: Fit) -> HyperparameterFit:
    """Return what is stored of a hyperparameter fit. An objective that is not finite is None."""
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
