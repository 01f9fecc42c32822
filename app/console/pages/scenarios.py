"""Rehearse a design in six simulated worlds: start a run, follow it, and get its files."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Response
from fastapi.responses import HTMLResponse

from app.console.rendering import address, redirect, refreshing
from app.console.saved_designs import open_scenarios, review_of
from app.console.visits import STUDY, Reader, SignedIn, Visit
from app.service.scenarios import keeping, running
from app.service.scenarios.assumptions import read_assumptions, suggested_assumptions
from app.store.scenarios import Design
from app.web.downloads import CsvResponse, attachment

router = APIRouter()

_DESIGN = "/scenarios/{design_id}"
_RUN = "/scenario-runs/{run_id}"
_RowId = Annotated[int, Path(ge=1, lt=2**63)]
# The report holds users' names of arms and components, so it may run no script and fetch nothing.
_REPORT_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@router.get("/scenarios")
def recent_scenarios(visit: SignedIn) -> Response:
    """List the runs that the visitor may see, and the saved designs that have none."""
    runs = keeping.list_runs(visit.runtime, visit.caller)
    with_runs = {listed.design.id for listed in runs}
    designs = keeping.list_designs(visit.runtime, visit.caller)
    waiting = [design for design in designs if design.id not in with_runs]
    return visit.page("scenarios.html", runs=runs, waiting=waiting, kept=keeping.KEPT)


@router.post(STUDY + "/scenarios")
def save_protocol(visit: Reader) -> Response:
    """Save the study's protocol in force as a design, and go to its form."""
    return open_scenarios(visit, visit.study.id, visit.study.protocol, None)


@router.get(_DESIGN)
def assumptions_page(visit: SignedIn, design_id: _RowId) -> Response:
    """Show the form that starts a run, filled in as for the last run of a design of this name."""
    design = keeping.get_design(visit.runtime, visit.caller, design_id)
    protocol = keeping.protocol_of(design)
    runs = keeping.list_runs(visit.runtime, visit.caller)
    earlier = [listed for listed in runs if listed.design.name == design.name]
    return visit.page(
        "scenario_design.html",
        **_origin(visit, design),
        protocol=protocol,
        assumed=suggested_assumptions(protocol, earlier[0].assumptions if earlier else None),
        earlier=earlier,
        under_way=[listed for listed in runs if listed.run.status == "running"],
    )


@router.post(_DESIGN)
def start(visit: SignedIn, design_id: _RowId) -> Response:
    """Start a run with the form's assumptions, and go to its progress."""
    design = keeping.get_design(visit.runtime, visit.caller, design_id)
    assumptions = read_assumptions(visit.form.fields, keeping.protocol_of(design))
    run_id = running.start_run(visit.runtime, visit.caller, design_id, assumptions)
    return redirect(address(visit.request, "scenario-runs", run_id))


@router.get(_RUN)
def run_page(visit: SignedIn, run_id: _RowId) -> Response:
    """Show how far a run has got and, once it has ended, its files or why it has none."""
    run, design = keeping.get_run(visit.runtime, visit.caller, run_id)
    assumed = keeping.assumptions_of(run)
    page = visit.page("scenario_run.html", **_origin(visit, design), run=run, assumed=assumed)
    return refreshing(page, run.status == "running" and not visit.returned)


@router.post(_RUN + "/stop")
def stop(visit: SignedIn, run_id: _RowId) -> Response:
    """Stop a run, and go back to its page."""
    running.stop_run(visit.runtime, visit.caller, run_id)
    return redirect(address(visit.request, "scenario-runs", run_id))


@router.get(_RUN + "/report")
def report(visit: SignedIn, run_id: _RowId, download: bool = False) -> Response:
    """Show or download a finished run's report."""
    content = keeping.get_file(visit.runtime, visit.caller, run_id, "report")
    return HTMLResponse(
        content, 200, _REPORT_HEADERS | (attachment("report.html") if download else {})
    )


@router.get(_RUN + "/figures")
def download_figures(visit: SignedIn, run_id: _RowId) -> Response:
    """Download a finished run's figures as CSV."""
    content = keeping.get_file(visit.runtime, visit.caller, run_id, "figures")
    return CsvResponse(content, headers=attachment("scenarios.csv"))


def _origin(visit: Visit, design: Design) -> dict[str, Any]:
    """Return what a page needs to lead back to the review or the study that a design came from."""
    protocol_page = design.study_id and address(
        visit.request, "studies", design.study_id, "protocol"
    )
    return {"design": design, "review": review_of(design), "protocol_page": protocol_page}
