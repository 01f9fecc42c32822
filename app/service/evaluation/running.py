"""Start, stop and record evaluations. One runs at a time, among all workers and commands.

Its row in the database has its progress, and is where anyone asks it to stop.
"""

import math
import time
from contextlib import AbstractContextManager, suppress
from functools import partial

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES
from app.postgres.locks import is_locked
from app.service.access.blinding import check_unblinded
from app.service.evaluation import lookups
from app.service.evaluation.answers import Evaluation, EvaluationStatus, NewEvaluation
from app.service.evaluation.evaluating import READING, OnProgress, evaluate
from app.service.results.looks import VIEW_RESULTS_ACTION
from app.service.runtime import Runtime, Study
from app.service.scenarios.cores import spare_cores
from app.service.studies.background_process import (
    INTERRUPTED,
    ONE_THREAD,
    BackgroundProcess,
    Turn,
    database_variables,
    end_abandoned,
    taking_turn,
)
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import evaluations
from app.trial.errors import Conflict
from app.trial.wording import plain

_MODULE = "app.service.evaluation.process"
_LOCK = "evaluation"
_BUSY = "another evaluation is running, and only one goes at a time. Start this one when it ends"
_SECONDS_BETWEEN_WRITES = 1.0
_POLL_SECONDS = 0.25
_SECONDS_TO_LET_GO = 10
_READING_SHARE = 0.05  # of the progress


class Stopped(Conflict):
    """The evaluation was ended by someone else while it ran."""

    def __init__(self) -> None:
        super().__init__("not_estimable", "this evaluation was stopped")


def evaluate_now(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    asked: NewEvaluation,
    workers: int,
    on_progress: OnProgress,
) -> Evaluation:
    """Make an evaluation in this process and its workers, and return it with its result."""
    asked = _checked(runtime, actor, study, asked)
    with _taking_turn(runtime):
        evaluation_id = _begin(runtime, actor, study, asked)
        try:
            carry_out(runtime, study.id, evaluation_id, workers, on_progress)
        except BaseException:
            with suppress(*DATABASE_FAILURES), runtime.requests.begin() as db:
                _end_abandoned(db)
            raise
    return Evaluation.of(lookups.stored(runtime, study.id, evaluation_id))


def start_evaluation(
    runtime: Runtime, actor: Actor, study: Study, asked: NewEvaluation
) -> EvaluationStatus:
    """Start an evaluation in a process of its own, at the lowest priority."""
    asked = _checked(runtime, actor, study, asked)
    with _taking_turn(runtime) as turn:
        evaluation_id = _begin(runtime, actor, study, asked)
        # Not on the command line, which other users can read.
        variables = database_variables(runtime) | ONE_THREAD
        try:
            arguments = [study.id, str(evaluation_id), str(spare_cores())]
            process = turn.launch(_MODULE, arguments, variables)
        except OSError as error:  # as when memory is short
            evaluations.fail_all_running(turn.db, f"it could not start: {error.strerror}")
        else:
            process.lower_priority()
            turn.go_on_in_background(process, partial(_see_through, turn, evaluation_id, process))
    return lookups.get_status(runtime, actor, study, evaluation_id)


def stop_evaluation(
    runtime: Runtime, actor: Actor, study: Study, evaluation_id: int, reason: str | None
) -> EvaluationStatus:
    """Have an evaluation stop, wherever it runs. One that has ended is left as it is."""
    lookups.get_status(runtime, actor, study, evaluation_id)
    with runtime.requests.begin() as db:
        if evaluations.change_running(db, evaluation_id, status="stopped"):
            staff_actions.log(db, actor, "stop_evaluation", study.id, str(evaluation_id), reason)
    return lookups.get_status(runtime, actor, study, evaluation_id)


def carry_out(
    runtime: Runtime, study_id: str, evaluation_id: int, workers: int, on_progress: OnProgress
) -> None:
    """Do the work of an evaluation that has begun, and store its progress and its result."""
    begun = lookups.stored(runtime, study_id, evaluation_id)
    asked = NewEvaluation(
        component=begun.component,
        probability=begun.probability,
        reruns=begun.reruns,
        seed=begun.seed,
    )
    written_at = -math.inf

    def write(**values: object) -> None:
        with runtime.requests.begin() as db:
            if not evaluations.change_running(db, evaluation_id, **values):
                raise Stopped

    def record_progress(counted: str, done: int, total: int) -> None:
        nonlocal written_at
        on_progress(counted, done, total)
        if time.monotonic() - written_at >= _SECONDS_BETWEEN_WRITES:
            written_at = time.monotonic()
            start, end = (0.0, _READING_SHARE) if counted == READING else (_READING_SHARE, 1.0)
            with suppress(*DATABASE_FAILURES):  # a busy database is no reason to give up
                write(progress=start + (end - start) * done / total)

    result = evaluate(runtime, study_id, asked, workers, record_progress)
    write(status="finished", progress=1.0, result=result.model_dump(mode="json"))


def has_unended_run(runtime: Runtime) -> bool:
    """Whether an evaluation has started whose end is not recorded."""
    return runtime.read(evaluations.any_running)


def end_if_abandoned(runtime: Runtime) -> None:
    """End the evaluation if its worker or its command has died, or if it came from a backup."""
    end_abandoned(runtime, _LOCK, _end_abandoned)


def _checked(runtime: Runtime, actor: Actor, study: Study, asked: NewEvaluation) -> NewEvaluation:
    """Return the request with its component. Refuse the blinded, and what has never learned."""
    check_unblinded(actor)
    component = study.learner_named(asked.component).component
    if not lookups.has_learned_sending(runtime, study, component):
        subject = f"the component {component}" if component else "this study"
        raise Conflict(
            "not_estimable",
            f"{subject} has never learned when to send, so there is no such learning to evaluate. "
            "Results compares any arms, kinds of message and levels",
        )
    return asked.model_copy(update={"component": component})


def _taking_turn(runtime: Runtime) -> AbstractContextManager[Turn]:
    """Take the turn or refuse, after waiting for an evaluation that has just ended to let it go."""
    deadline = time.monotonic() + _SECONDS_TO_LET_GO
    with runtime.jobs.connect() as db:
        while is_locked(db, _LOCK) and not has_unended_run(runtime) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    return taking_turn(runtime, _LOCK, _BUSY)


def _begin(runtime: Runtime, actor: Actor, study: Study, asked: NewEvaluation) -> int:
    """Record an evaluation's start, log it as a look, and return its id."""
    with runtime.requests.begin() as db:
        _end_abandoned(db)
        evaluation_id = evaluations.add(
            db, study.id, asked.model_dump(exclude={"reason"}), actor.name
        )
        subject = (
            f"{lookups.log_name(evaluation_id, asked.component)}, started against "
            f"{plain(asked.probability)} with {asked.reruns} reruns and the seed {asked.seed}"
        )
        staff_actions.log(db, actor, VIEW_RESULTS_ACTION, study.id, subject, asked.reason)
    return evaluation_id


def _see_through(turn: Turn, evaluation_id: int, process: BackgroundProcess) -> None:
    """Wait until the evaluation or its process has ended, and record why if it has no result."""
    while not process.has_ended(_POLL_SECONDS):
        with suppress(*DATABASE_FAILURES):
            if not has_unended_run(turn.runtime):
                return  # the end of the turn ends the process
    failure = process.wait_for_failure() or INTERRUPTED
    evaluations.change_running(turn.db, evaluation_id, status="failed", failure=failure)


def _end_abandoned(db: Connection) -> None:
    """End every evaluation whose end is not recorded. The caller's lock shows that none runs."""
    evaluations.fail_all_running(db, INTERRUPTED)
