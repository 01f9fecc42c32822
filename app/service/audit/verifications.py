"""Leave a record of a verification: an entry in the log, and an incident if it failed."""

from app.postgres.errors import DATABASE_FAILURES, describe
from app.service.audit.verify.findings import Findings
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.monitoring import incidents


def record_verification(
    runtime: Runtime, actor: Actor, study: Study, findings: Findings, had_fingerprint: bool
) -> None:
    """Record a finished verification, or say among its limits why that cannot be done.

    An auditor's read-only role and a replica can verify, but cannot write.
    """
    against = ", against a fingerprint" if had_fingerprint else ""
    try:
        # A transaction of its own, since a log that was tampered with may take no entry.
        if findings.mismatches:
            what_fails = "value does" if findings.mismatches == 1 else "values do"
            detail = f"{findings.mismatches:,} stored {what_fails} not match{against}"
            with runtime.jobs.begin() as db:
                incidents.record(db, study.id, "verification_failed", detail)
        with runtime.jobs.begin() as db:
            staff_actions.log(db, actor, "verify", study.id, findings.verdict.lower() + against)
    except DATABASE_FAILURES as error:
        findings.limits.append(f"This verification is not in the study's log ({describe(error)}).")
