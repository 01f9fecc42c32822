"""Read policies and jobs."""

from datetime import datetime

from pydantic import Field

from app.postgres.paging import Page, PageRequest
from app.service.answers import Answer
from app.service.learners import StudyLearner
from app.service.runtime import Runtime, Study
from app.store.learning import jobs, policies
from app.store.learning.jobs import Job
from app.store.learning.policies import HyperparameterFit
from app.trial.errors import NotFound


class Estimate(Answer):
    """A posterior mean with its 95% credible interval."""

    estimate: float
    ci_low: float
    ci_high: float


class Carryover(Answer):
    """The population's weights in the regression without states."""

    terms: list[str]
    mean: list[float]
    covariance: list[list[float]]
    presence: list[float] = Field(
        description="The chance that each of the last two terms is there."
    )


class Policy(Answer):
    """One version of the learned policy: the population's posterior, and the hyperparameters."""

    version: int
    terms: list[str] = Field(description="The weights' names, in the order of the arrays.")
    rewards_used: int
    participants_used: int
    noise_variance: float
    random_effects_covariance: list[list[float]]
    population_mean: list[float]
    population_covariance: list[list[float]]
    message_cost: Estimate | None = Field(
        description="The reward that one message takes from the points after it, for the "
        "average participant. Null unless the delayed cost is learned."
    )
    carryover: Carryover | None = Field(description="Null without the key `wear`.")
    hyperparameter_fit: HyperparameterFit | None
    restarted: bool = Field(description="It began from the protocol's hyperparameters.")
    job_id: int | None
    software_version: str
    published_at: datetime
    component: str | None = Field(description="Whose model it is. Null in a study without any.")


def get_policy(runtime: Runtime, learner: StudyLearner, version: int | None) -> Policy:
    """Return this version of the policy, or with None the latest; refuse an unknown version."""
    policy = runtime.read(policies.find, learner.key, version)
    if policy is None:
        raise NotFound("policy_not_found", learner.about(f"there is no policy version {version}"))
    return Policy.of(
        policy,
        component=learner.component,
        terms=learner.model.terms,
        population_mean=policy.population.mean.tolist(),
        population_covariance=policy.population.covariance.tolist(),
        noise_variance=policy.hyperparameters.noise_variance,
        random_effects_covariance=policy.hyperparameters.random_effects_covariance.tolist(),
        message_cost=learner.model.message_cost(policy.population, policy.carryover),
        carryover=policy.carryover.as_json() if policy.carryover else None,
    )


def get_job(runtime: Runtime, study: Study, job_id: int) -> Job:
    """Return a job of any of the study's learners, or refuse the request if there is none."""
    row = runtime.read(jobs.find, study.id, job_id)
    if row is None:
        raise NotFound("job_not_found", f"the study has no job {job_id}")
    return with_component(study, row)


def list_jobs(
    runtime: Runtime, study: Study, component: str | None, request: PageRequest
) -> Page[Job]:
    """Return a page of one learner's jobs, oldest first; by default the learning component's."""
    page = runtime.read(jobs.page, study.learner_named(component).key, request)
    return page.map(lambda job: with_component(study, job))


def with_component(study: Study, job: Job) -> Job:
    """Return a stored job with the name of the component whose model it updates."""
    return job.model_copy(update={"component": study.learner_stored_as(job.learner).component})
