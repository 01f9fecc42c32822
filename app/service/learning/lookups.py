"""Read policies and jobs."""

from typing import Any

from app.postgres.paging import Page, PageRequest
from app.service.runtime import Runtime, Study
from app.store.learning import jobs, policies
from app.store.learning.jobs import Job
from app.trial.errors import NotFound


def get_policy(runtime: Runtime, study: Study, version: int | None) -> dict[str, Any]:
    with runtime.requests.connect() as db:
        policy = policies.find(db, study.id, version)
    if policy is None:
        raise NotFound("policy_not_found", f"there is no policy version {version}")
    cost = study.model.message_cost(policy.population)
    return vars(policy) | {
        "terms": study.model.terms,
        "population_mean": policy.population.mean.tolist(),
        "population_covariance": policy.population.covariance.tolist(),
        "noise_variance": policy.hyperparameters.noise_variance,
        "random_effects_covariance": policy.hyperparameters.random_effects_covariance.tolist(),
        "message_cost": cost and cost._asdict(),
    }


def get_job(runtime: Runtime, study: Study, job_id: int) -> Job:
    with runtime.requests.connect() as db:
        row = jobs.find(db, study.id, job_id)
    if row is None:
        raise NotFound("job_not_found", f"the study has no job {job_id}")
    return row


def list_jobs(runtime: Runtime, study: Study, request: PageRequest) -> Page:
    with runtime.requests.connect() as db:
        return jobs.page(db, study.id, request)
