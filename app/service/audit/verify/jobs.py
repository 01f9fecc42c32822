"""Check that a model's jobs agree with the policy versions that they published."""

from collections.abc import Collection

from sqlalchemy import Connection

from app.service.audit.verify.findings import Findings, Place
from app.service.learners import StudyLearner
from app.store.learning import jobs
from app.store.learning.policies import Policy


class JobCheck:
    """Holds one model's jobs, which have no seals, to its policies, which do.

    Check the job of each policy version, and then finish.
    """

    def __init__(self, db: Connection, learner: StudyLearner, findings: Findings) -> None:
        self._component = learner.shown_name
        self._findings = findings
        self._unmatched = {job.id: job for job in jobs.with_a_policy(db, learner.key)}
        published = (job.policy_version or 0 for job in self._unmatched.values())
        self.last_published = max(published, default=0)

    def check_job_of(self, policy: Policy) -> None:
        """Report a version whose job does not say that it published it, as it was made."""
        if policy.version == 0:
            return
        job = self._unmatched.pop(policy.job_id or 0, None)
        if job is None or (job.status, job.policy_version) != ("succeeded", policy.version):
            self._report(policy.version, f"job {policy.job_id} published it, and does not say so")
        elif policy.hyperparameter_fit and not (policy.restarted or job.kind == "hyperparameters"):
            detail = f"job {job.id} fitted the hyperparameters, and does not say so"
            self._report(policy.version, detail)

    def finish(self, stored_versions: Collection[int]) -> None:
        """Report each job that claims another's version. A missing version is reported apart."""
        for job in self._unmatched.values():
            if job.policy_version in stored_versions:
                self._report(job.policy_version, f"job {job.id} claims it, and did not publish it")

    def _report(self, version: int | None, detail: str) -> None:
        """Add a mismatch about the job of this version."""
        self._findings.add(Place(policy_version=version, component=self._component), "job", detail)
