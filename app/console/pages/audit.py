"""Verifying, fingerprints and the staff log."""

from fastapi import APIRouter, Response

from app.console.paging import PAGE_SIZE, Skip, one_page
from app.console.visits import STUDY, Reader
from app.service.audit.fingerprints import take_fingerprint
from app.service.audit.staff_log import corrections_in, latest_staff_actions
from app.service.audit.verifications import record_verification
from app.service.audit.verify.findings import Findings, Mismatch
from app.service.audit.verify.study import verify

router = APIRouter()


@router.get(STUDY + "/audit")
def audit_page(visit: Reader, skip: Skip = 0) -> Response:
    """Show the forms that verify the study and take its fingerprint, and the staff log."""
    rows = latest_staff_actions(visit.runtime, visit.study, skip, PAGE_SIZE + 1)
    corrected = corrections_in(visit.runtime, rows)
    return visit.page("audit.html", **one_page(rows, skip), corrected=corrected)


@router.post(STUDY + "/audit/verify")
def run_verify(visit: Reader) -> Response:
    """Verify the study, against a fingerprint if one was typed, and show the first mismatches."""
    shown: list[Mismatch] = []

    def keep_the_first(mismatch: Mismatch) -> None:
        if len(shown) < PAGE_SIZE:
            shown.append(mismatch)

    findings = Findings(keep_the_first)
    line = visit.form.fields.get("fingerprint")
    with visit.runtime.limits.exports.slot():
        verify(visit.runtime, visit.study, findings, lambda _done, _total: None, line)
    record_verification(*visit.acting, findings, had_fingerprint=line is not None)
    return visit.page("verified.html", findings=findings, mismatches=shown)


@router.post(STUDY + "/audit/fingerprint")
def fingerprint(visit: Reader) -> Response:
    """Take the study's fingerprint, and show it."""
    with visit.runtime.limits.exports.slot():
        line = take_fingerprint(*visit.acting, None)
    return visit.page("fingerprint.html", line=line)
