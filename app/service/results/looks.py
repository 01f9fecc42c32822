"""Log a look at figures that show how the trial is turning out."""

from app.service.access.blinding import check_unblinded
from app.service.results.effects import VIEW_RESULTS_ACTION
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor


def log_look(runtime: Runtime, actor: Actor, study: Study, what: str, reason: str | None) -> None:
    """Log a look at `what` as one at the results. Call it before anything is shown."""
    check_unblinded(actor)
    with runtime.requests.begin() as db:
        staff_actions.log(db, actor, VIEW_RESULTS_ACTION, study.id, what, reason)
