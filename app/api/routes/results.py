"""Routes for a study's interim results and its board's report."""

from typing import Annotated

from fastapi import Query, Response
from fastapi.responses import HTMLResponse

from app.api.dependencies import STUDY, keyed_router
from app.api.roles import Auditor, Follower
from app.service.results.board import board_report
from app.service.results.looks import Comparisons, Effects, look_at_comparisons, look_at_effects
from app.trial.fields import OptionalReason
from app.web.board_page import board_response

router = keyed_router("audit")

_Component = Annotated[str | None, Query(description="By default, the learning one.")]
_Outcome = Annotated[str | None, Query(description="A further outcome. By default, the reward.")]


@router.get(STUDY + "/results")
def get_results(
    call: Auditor,
    moderator: Annotated[str | None, Query(description="A state, day or time_of_day.")] = None,
    component: _Component = None,
    outcome: _Outcome = None,
    reason: OptionalReason = None,
) -> Effects:
    """For an auditor: the causal excursion effect so far, and the comparisons.

    Each look is logged. Where that effect has no estimate, `comparisons` still answers.
    """
    return look_at_effects(*call.acting, component, outcome, moderator, reason)


@router.get(STUDY + "/comparisons")
def get_comparisons(
    call: Auditor,
    component: _Component = None,
    outcome: _Outcome = None,
    reason: OptionalReason = None,
) -> Comparisons:
    """For an auditor: the arms, kinds of message and levels, side by side. Each look is logged."""
    return look_at_comparisons(*call.acting, component, outcome, reason)


@router.get(STUDY + "/report.html", response_class=HTMLResponse)
def get_board_report(
    call: Follower,
    closed: bool = False,
    by: Annotated[str | None, Query(description="An attribute; or, if `closed`, arm.")] = None,
    reason: OptionalReason = None,
) -> Response:
    """For an auditor or a coordinator: the report for a safety monitoring board.

    `closed` adds the message dose and the effects, and is not for a coordinator.
    """
    return board_response(board_report(*call.acting, closed, reason, by))
