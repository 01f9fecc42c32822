"""Short ways to evaluate a study's learning."""

from app.service.evaluation.answers import MOST_RERUNS, NewEvaluation
from app.service.evaluation.running import evaluate_now
from app.store.audit.staff_actions import Actor
from tests.harness import wait_for

ENDLESS_EVALUATION = {"reruns": MOST_RERUNS}  # it lasts until the test ends it


def evaluated(study, workers=1, **asked):
    """The result of an evaluation in the test's own process."""
    runtime = study.service.runtime
    new = NewEvaluation(**{"reruns": 3} | asked)
    return evaluate_now(
        runtime, Actor("a test"), runtime.study(study.id), new, workers, lambda *_: None
    ).result


def ended(study, evaluation_id):
    path = f"/evaluations/{evaluation_id}"
    return wait_for(lambda: (found := study.get(path))["status"] != "running" and found)


def stop_any_evaluation(service):
    service.sql("UPDATE evaluations SET status = 'stopped' WHERE status = 'running'")
