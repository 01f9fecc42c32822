"""All that is different about the records of release 0.1.0, for an audit.

It kept no position in the log, so its records are not replayed against statuses and calendars. It
sealed less, and the upgrade sealed the rest.
"""

from collections.abc import Sequence

from app.service.audit.verify.findings import Findings, Place
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.store.participants import SealedParticipant
from app.store.studies import StoredStudy
from app.trial.records import seals


def wrote(row: StoredReport | StoredDecision | StoredReward | StoredOutcome) -> bool:
    """Return whether release 0.1.0 wrote this record."""
    return not row.log_position


def seal_inputs(row: StoredReport | StoredDecision) -> seals.SealedFields:
    """Return the names of the fields that this record's seal covers, which are fewer in 0.1.0."""
    inputs = seals.REPORT if isinstance(row, StoredReport) else seals.DECISION
    return seals.with_timing(row, inputs[: inputs.index("log_position")] if wrote(row) else inputs)


def check_unsealed(
    seed: str,
    stored: SealedParticipant,
    reports: Sequence[StoredReport],
    decisions: Sequence[StoredDecision],
    findings: Findings,
) -> None:
    """Check the fields that release 0.1.0 left out of its seals.

    They must be as the upgrade filled them in, or as the upgrade sealed them.
    """
    for report in filter(wrote, reports):
        findings.compare(Place(stored.id, report.index), vars(report), {"notes": []})
    stamps = []
    for row in filter(wrote, decisions):
        stamps.append((row.index, row.software_version, row.recorded_at))
        if not row.available:
            reason = "paused" if row.requested_available else "requested"
            findings.compare(Place(stored.id, row.index), vars(row), {"unavailable_reason": reason})
    if stored.upgrade_seal != (seals.seal_values(seed, [stored.id, stamps]) if stamps else None):
        detail = "of those from before the upgrade, one is missing or its stamps have changed"
        findings.add(Place(stored.id), "decisions", detail)


def sealed_since(study: StoredStudy) -> str:
    """Return a sentence for the auditor on since when the study's seals hold."""
    when = f"{study.sealed_since:%Y-%m-%d %H:%M} UTC"
    if study.sealed_since == study.created_at:
        return f"The seals hold since the study was created, on {when}."
    return (
        f"The seals hold since {when}, when the study was upgraded from release 0.1.0. Of earlier "
        "changes to its enrolments, deliveries, protocol and staff log, they tell nothing."
    )
