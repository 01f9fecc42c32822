"""Verifying, fingerprints and the staff log."""

from fastapi import APIRouter, Response

from app.console.paging import LISTED, Skip, one_page
from app.console.visits import STUDY, Reader
from app.service.audit.fingerprints import take_fingerprint
from app.service.audit.staff_log import latest_staff_actions
from app.service.audit.verify.findings import Findings, Mismatch
from app.service.audit.verify.study import verify
from app.trial.errors import Invalid

router = APIRouter()


@router.get(STUDY + "/audit")
def audit_page(visit: Reader, skip: Skip = 0) -> Response:
    return _page(visit, skip)


@router.post(STUDY + "/audit/verify")
def run_verify(visit: Reader) -> Response:
    shown: list[Mismatch] = []
    findings = Findings(lambda found: shown.append(found) if len(shown) < LISTED else None)
    try:
        with visit.runtime.limits.exports.one():
            line = visit.form.fields.get("fingerprint")
            verify(visit.runtime, visit.study, findings, lambda _done, _of: None, line)
    except Invalid as refusal:
        return _page(visit, 0, 422, refusal.detail)
    return visit.page("verified.html", findings=findings, mismatches=shown)


@router.post(STUDY + "/audit/fingerprint")
def fingerprint(visit: Reader) -> Response:
    with visit.runtime.limits.exports.one():
        line = take_fingerprint(*visit.acting, None)
    return visit.page("fingerprint.html", line=line)


def _page(visit: Reader, skip: int, status: int = 200, error: str | None = None) -> Response:
    found = latest_staff_actions(visit.runtime, visit.study, skip, LISTED + 1)
    return visit.page("audit.html", status, **one_page(found, skip), error=error)
