"""Start an evaluation of learning, follow it, and stop it. Results shows what it found."""

from typing import Annotated

from fastapi import APIRouter, Path, Response

from app.console.rendering import redirect, refreshing
from app.console.visits import STUDY, Reader
from app.service.evaluation import lookups, running
from app.service.evaluation.answers import NewEvaluation
from app.trial.fields import parse

router = APIRouter()

_EVALUATION = STUDY + "/evaluations/{evaluation_id}"
_RowId = Annotated[int, Path(ge=0, le=2**63 - 1)]


@router.post(STUDY + "/evaluations")
def start(visit: Reader) -> Response:
    """Start an evaluation, which is logged as a look, and go to its progress."""
    asked = parse(NewEvaluation, visit.form.only(*NewEvaluation.model_fields), strict=False)
    started = running.start_evaluation(*visit.acting, asked)
    return redirect(visit.url("evaluations", started.id))


@router.get(_EVALUATION)
def evaluation_page(visit: Reader, evaluation_id: _RowId) -> Response:
    """Show how far an evaluation has got, but not its result, so that no stray click unblinds."""
    evaluation = lookups.get_status(*visit.acting, evaluation_id)
    page = visit.page("evaluation.html", evaluation=evaluation)
    return refreshing(page, evaluation.status == "running" and not visit.returned)


@router.post(_EVALUATION + "/stop")
def stop(visit: Reader, evaluation_id: _RowId) -> Response:
    """Stop an evaluation, and go back to its page."""
    running.stop_evaluation(*visit.acting, evaluation_id, None)
    return redirect(visit.url("evaluations", evaluation_id))
