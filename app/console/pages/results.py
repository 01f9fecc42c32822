"""The trial's results so far, and the report for its board."""

from fastapi import APIRouter, Response

from app.console import charts
from app.console.paging import PAGE_SIZE
from app.console.visits import STUDY, Follower, Reader
from app.service.audit.staff_log import latest_staff_actions
from app.service.evaluation import lookups as evaluations
from app.service.evaluation.answers import Evaluation, NewEvaluation
from app.service.monitoring.groups import groupings
from app.service.results.board import board_report
from app.service.results.effects import moderators_of
from app.service.results.findings import ArmDose, Findings
from app.service.results.looks import VIEW_RESULTS_ACTION, look_at_results
from app.web.board_page import board_response
from app.web.downloads import attachment
from app.web.result_parts import RESULT_PARTS

router = APIRouter()

_CHOICES = ("component", "outcome", "moderator")


@router.get(STUDY + "/results")
def results_page(visit: Reader) -> Response:
    """Show the form that asks for the results, but not them, so that no stray click unblinds."""
    return _page(visit, None, [], None)


@router.post(STUDY + "/results")
def look(visit: Reader) -> Response:
    """Show each estimate that can be made, and why any other cannot. The look is logged."""
    component, outcome, moderator = map(visit.form.fields.get, _CHOICES)
    reason = visit.form.optional_reason()
    findings, doses = look_at_results(*visit.acting, component, outcome, moderator, reason)
    evaluation = None
    if findings.topic.outcome is None:  # learning is about the reward
        evaluation = evaluations.look_at_latest(*visit.acting, component, reason)
    return _page(visit, findings, doses, evaluation)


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


def _page(
    visit: Reader, findings: Findings | None, doses: list[ArmDose], evaluation: Evaluation | None
) -> Response:
    """Render the results page with any findings, the form as it was sent, and the earlier looks."""
    effect = findings and findings.effect
    return visit.page(
        "results.html",
        findings=findings,
        doses=doses,
        chart=effect and charts.results_chart(effect),
        shared=RESULT_PARTS,
        evaluation=evaluation,
        test_chart=charts.resampling_chart,
        can_evaluate=any(
            evaluations.has_learned_sending(visit.runtime, visit.study, component)
            for component in visit.study.learners
        ),
        latest_evaluation=evaluations.latest_status(*visit.acting),
        usual_evaluation=NewEvaluation(),
        moderators=moderators_of(visit.study.protocol),
        chosen=visit.form.only(*_CHOICES) or dict(visit.request.query_params),
        looks=latest_staff_actions(
            visit.runtime, visit.study, 0, PAGE_SIZE, action=VIEW_RESULTS_ACTION
        ),
    )
