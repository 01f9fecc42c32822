"""Routes that ask whether a study's learning helped, and whether it personalised."""

from typing import Annotated
from urllib.parse import quote

from fastapi import Query, Request, Response

from app.api import examples
from app.api.dependencies import STUDY, ReasonBody, SerialId, keyed_router
from app.api.roles import Auditor
from app.service.evaluation import lookups, running
from app.service.evaluation.answers import Evaluation, EvaluationStatus, NewEvaluation
from app.trial.errors import NotFound
from app.trial.fields import OptionalReason

router = keyed_router("audit")


@router.post(STUDY + "/evaluations", status_code=202)
def start_evaluation(
    call: Auditor,
    new: Annotated[NewEvaluation, examples.EVALUATION],
    request: Request,
    response: Response,
) -> EvaluationStatus:
    """For an auditor: start an evaluation of one model's learning. It is logged as a look.

    Poll it at `Location`. Only one runs at a time.
    """
    started = running.start_evaluation(*call.acting, new)
    study_path = request.scope["root_path"] + STUDY.format(study=quote(call.study.id))
    response.headers["Location"] = f"{study_path}/evaluations/{started.id}"
    return started


@router.get(STUDY + "/evaluations/latest")
def get_latest_evaluation(
    call: Auditor,
    component: Annotated[str | None, Query(description="By default, the learning one.")] = None,
    reason: OptionalReason = None,
) -> Evaluation:
    """For an auditor: a component's latest evaluation that has finished. Each look is logged."""
    latest = lookups.look_at_latest(*call.acting, component, reason)
    if latest is None:
        raise NotFound("not_found", "no such evaluation has finished yet")
    return latest


@router.get(STUDY + "/evaluations/{evaluation_id}")
def get_evaluation(
    call: Auditor, evaluation_id: SerialId, reason: OptionalReason = None
) -> Evaluation:
    """For an auditor: an evaluation's progress or its result. Each look at a result is logged."""
    return lookups.look_at_evaluation(*call.acting, evaluation_id, reason)


@router.post(STUDY + "/evaluations/{evaluation_id}/stop")
def stop_evaluation(call: Auditor, evaluation_id: SerialId, body: ReasonBody) -> EvaluationStatus:
    """For an auditor: stop an evaluation. One that has ended is left as it is."""
    return running.stop_evaluation(*call.acting, evaluation_id, body.reason)
