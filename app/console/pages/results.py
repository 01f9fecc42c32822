"""The trial's results so far, and the report for its board."""

from fastapi import APIRouter, Response

from app.console import charts
from app.console.paging import PAGE_SIZE
from app.console.visits import STUDY, Follower, Reader
from app.service.audit.staff_log import latest_staff_actions
from app.service.monitoring.groups import groupings
from app.service.results.board import board_report
from app.service.results.effects import VIEW_RESULTS_ACTION, Effects, look_at_results, moderators_of
from app.trial.errors import Conflict
from app.web.board_page import board_response
from app.web.downloads import attachment

router = APIRouter()


@router.get(STUDY + "/results")
def results_page(visit: Reader) -> Response:
    """Show the form that asks for the results, but not them, so that no stray click unblinds."""
    return _page(visit, None, None)


@router.post(STUDY + "/results")
def look(visit: Reader) -> Response:
    """Estimate the effects and show them, or say why it is too early. The look is logged."""
    moderator = visit.form.fields.get("moderator")
    component = visit.form.fields.get("component")
    reason = visit.form.optional_reason()
    try:
        return _page(visit, look_at_results(*visit.acting, moderator, reason, component), None)
    except Conflict as refusal:
        return _page(visit, None, refusal.detail)


@router.get(STUDY + "/report")
def report_page(visit: Follower) -> Response:
    """Show the form that makes a report for the trial's board."""
    return visit.page(
        "report.html", groupings=groupings(visit.study.protocol, visit.actor.is_blinded)
    )


@router.post(STUDY + "/report")
def make_report(visit: Follower) -> Response:
    """Show or download the board's report: the open one, or the closed one if it is ticked."""
    closed = "closed" in visit.form.fields
    reason = visit.form.optional_reason()
    by = visit.form.fields.get("by")
    response = board_response(board_report(*visit.acting, closed, reason, by))
    if "download" in visit.form.fields:
        response.headers.update(attachment(f"{'closed' if closed else 'open'}-report.html"))
    return response


def _page(visit: Reader, effects: Effects | None, too_early: str | None) -> Response:
    """Render the results page with any effects, or the reason for none, and the earlier looks."""
    return visit.page(
        "results.html",
        effects=effects,
        chart=effects and charts.results_chart(effects),
        too_early=too_early,
        moderators=moderators_of(visit.study.protocol),
        chosen=visit.form.fields.get("moderator"),
        looks=latest_staff_actions(
            visit.runtime, visit.study, 0, PAGE_SIZE, action=VIEW_RESULTS_ACTION
        ),
    )
