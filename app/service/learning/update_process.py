"""Run a small study's updates in this process, and a large study's in a process of their own.

In a thread they would keep the interpreter from decisions, and running out of memory would take
the service with them. For a small study, starting a process would cost more than the update.
"""

import json
import os
import subprocess
import sys
from contextlib import closing
from datetime import datetime

from threadpoolctl import threadpool_limits

from app import logs
from app.service.learners import StudyLearner
from app.service.learning.due import has_work
from app.service.learning.running import is_being_updated, run_due_of
from app.service.runtime import Runtime, Study
from app.store import participants
from app.store.learning import jobs
from app.store.learning.jobs import Job
from app.trial.errors import Unavailable

_LARGE_STUDY_POINTS = 100_000


def update_now(
    runtime: Runtime, study: Study, learner: StudyLearner, at_once: bool = False
) -> None:
    """Run one learner's due updates, in a new process if the study is large.

    `at_once` waits for any other worker that is at it, and retries a failed job without delay.
    """
    participant_count = runtime.read(participants.count, study.id)
    if participant_count * study.protocol.last_index < _LARGE_STUDY_POINTS:
        run_due_of(runtime, learner, at_once)
    elif at_once or not is_being_updated(runtime, learner):
        # On standard input, since other users can read a command line, and the URL has a password.
        arguments = [runtime.database_url, *learner.key, at_once, runtime.live_time().isoformat()]
        command = [sys.executable, "-P", "-m", __name__]
        process = subprocess.run(command, input=json.dumps(arguments), text=True, process_group=0)
        if process.returncode:  # the job's next run records it as an incident
            cause = f"the update's process ended with {process.returncode}"
            raise Unavailable("update_failed", learner.about(cause))


def finish_updates(runtime: Runtime, study: Study) -> Job | None:
    """Wait until every learner's due updates have been tried, and return a job that failed, if any.

    If a learner's process dies, that is raised only after the others have had their turn.
    """
    died = []
    unfinished = []
    for learner in study.learners.values():
        if has_work(runtime, study, learner):
            try:
                update_now(runtime, study, learner, at_once=True)
            except Unavailable as death:
                died.append(death)
            unfinished += runtime.read(jobs.unfinished, learner.key)
    if died:
        raise died[0]
    return next((job for job in unfinished if job.status == "failed"), None)


def _main() -> None:
    """Run the due updates of the learner that standard input names, at a low priority."""
    url, study_id, learner, at_once, now = json.load(sys.stdin)
    os.nice(10)
    logs.configure()
    with (
        closing(Runtime(url, lambda: datetime.fromisoformat(now))) as runtime,
        threadpool_limits(1),
    ):
        run_due_of(runtime, runtime.study(study_id).learner_stored_as(learner), at_once)


if __name__ == "__main__":
    _main()
