"""Read a study's evaluations. Seeing a result is a look, and is logged; seeing progress is not."""

from app.service.access.blinding import check_unblinded
from app.service.evaluation.answers import Evaluation, EvaluationStatus
from app.service.results.looks import log_look
from app.service.runtime import Runtime, Study
from app.store.audit.staff_actions import Actor
from app.store.learning import evaluations
from app.store.learning.evaluations import StoredEvaluation
from app.trial.errors import NotFound


def has_learned_sending(runtime: Runtime, study: Study, component: str | None) -> bool:
    """Whether any version of the protocol has had the component learn when to send, in any arm."""
    return any(
        rules.keys.learns_sending
        for version in range(study.protocol_version, 0, -1)
        for rules in runtime.study(study.id, version).all_rules.values()
        if rules.keys.component == component
    )


def stored(runtime: Runtime, study_id: str, evaluation_id: int) -> StoredEvaluation:
    """Return an evaluation's row, or refuse the request if the study has no such evaluation."""
    found = runtime.read(evaluations.latest, study_id, id=evaluation_id)
    if found is None:
        raise NotFound("not_found", f"this study has no evaluation {evaluation_id}")
    return found


def get_status(
    runtime: Runtime, actor: Actor, study: Study, evaluation_id: int
) -> EvaluationStatus:
    """Return how far an evaluation has got."""
    check_unblinded(actor)
    return EvaluationStatus.of(stored(runtime, study.id, evaluation_id))


def latest_status(runtime: Runtime, actor: Actor, study: Study) -> EvaluationStatus | None:
    """Return how far the study's latest evaluation has got, if it has had one."""
    check_unblinded(actor)
    found = runtime.read(evaluations.latest, study.id)
    return EvaluationStatus.of(found) if found else None


def look_at_evaluation(
    runtime: Runtime, actor: Actor, study: Study, evaluation_id: int, reason: str | None
) -> Evaluation:
    """Return an evaluation, with its result if it has finished."""
    check_unblinded(actor)
    return _shown(runtime, actor, study, stored(runtime, study.id, evaluation_id), reason)


def look_at_latest(
    runtime: Runtime, actor: Actor, study: Study, component: str | None, reason: str | None
) -> Evaluation | None:
    """Return the latest finished evaluation of a component, by default the learning one."""
    check_unblinded(actor)
    study.protocol.schedule.check_component(component)
    component = component or study.protocol.learning_component
    found = runtime.read(evaluations.latest, study.id, component=component, status="finished")
    return _shown(runtime, actor, study, found, reason) if found else None


def log_name(evaluation_id: int, component: str | None) -> str:
    """Return what the staff log calls an evaluation."""
    return f"evaluation {evaluation_id} of learning" + (f" in {component}" if component else "")


def _shown(
    runtime: Runtime, actor: Actor, study: Study, found: StoredEvaluation, reason: str | None
) -> Evaluation:
    """Return the evaluation as an answer, after logging the look if it has a result."""
    if found.result:
        log_look(runtime, actor, study, log_name(found.id, found.component), reason)
    return Evaluation.of(found)
