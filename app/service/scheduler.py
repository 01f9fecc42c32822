"""The ticker that every worker runs. The database says what is due, and who runs it."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, time
from functools import partial
from pathlib import Path
from threading import Lock

from apscheduler.schedulers.background import BackgroundScheduler

from app.postgres.errors import describe
from app.service.backups.nightly import BackupPlan, run_due_backup
from app.service.dispatch.dispatcher import Dispatcher
from app.service.dispatch.replies import forget_unknown_numbers
from app.service.evaluation import running as evaluation_runs
from app.service.imports import storing
from app.service.learning.due import learners_with_work
from app.service.learning.update_process import update_now
from app.service.monitoring import alerts, watch
from app.service.monitoring.disk_space import DiskWatch
from app.service.monitoring.outages import OutageWatch
from app.service.participants import roster, stage_draws
from app.service.participants.catching_up import catch_up, studies_behind
from app.service.participants.local_days import refresh_local_days
from app.service.runtime import Runtime, system_time
from app.service.scenarios import running as scenario_runs
from app.service.studies import simulating
from app.settings import Settings
from app.store.learning.jobs import Job
from app.store.learning.learner_key import LearnerKey

logger = logging.getLogger(__name__)

_THREADS_PER_LANE = 4
_LANES = (
    "updates", "monitors", "alerts", "backup", "health", "logging", "counting", "plans",
    "simulations", "scenarios", "stages", "imports", "deciding", "sending", "evaluations",
)  # fmt: skip


class _Lane:
    """Threads for one kind of work, so that a slow mail server cannot hold up an update.

    They are not APScheduler's: its shutdown waits for the tick while holding the lock that adding
    a job needs.
    """

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._threads = ThreadPoolExecutor(_THREADS_PER_LANE, thread_name_prefix=kind)
        self._running: set[object] = set()
        self._to_rerun: set[object] = set()
        self._lock = Lock()

    def submit(
        self, subject: object, work: Callable[[], object], rerun_if_busy: bool = False
    ) -> None:
        """Run the work in a thread, unless this lane is already working on the subject.

        In that case, `rerun_if_busy` has the running work done once more after it ends.
        """
        with self._lock:
            if subject not in self._running:
                self._threads.submit(self._run, subject, work)
                self._running.add(subject)
            elif rerun_if_busy:
                self._to_rerun.add(subject)

    def stop(self) -> None:
        """Drop the work that has not begun, and wait for the rest to finish."""
        self._threads.shutdown(cancel_futures=True)

    def _run(self, subject: object, work: Callable[[], object]) -> None:
        """Do the work and log any failure; repeat it if it was asked for again meanwhile."""
        while True:
            try:
                work()
            except Exception as error:
                logger.error("cannot run the %s of %r: %s", self._kind, subject, describe(error))
            with self._lock:
                if subject not in self._to_rerun:
                    self._running.remove(subject)
                    return
                self._to_rerun.remove(subject)


class Scheduler:
    """One worker's background work: dispatch, updates, monitors, alerts, backups and checks."""

    def __init__(self, runtime: Runtime, settings: Settings, data_dir: Path | None) -> None:
        """Set up the ticker. `data_dir` is the embedded PostgreSQL's folder, if that is in use."""
        self._runtime = runtime
        self._settings = settings
        self._lanes = {kind: _Lane(kind) for kind in _LANES}
        backup_dir = settings.backup_dir and settings.backup_dir.expanduser()
        self._outages = OutageWatch(runtime, settings, data_dir)
        self._disks = DiskWatch(runtime, {"the database": data_dir, "the backups": backup_dir})
        self._dispatcher = Dispatcher(runtime, settings)
        self._ticker = BackgroundScheduler(timezone=UTC)
        self._ticker.add_job(
            self._tick,
            "interval",
            seconds=settings.tick_seconds,
            next_run_time=system_time(),
            coalesce=True,
            misfire_grace_time=None,
        )
        forget = partial(forget_unknown_numbers, runtime)
        self._ticker.add_job(self._lanes["logging"].submit, "interval", [None, forget], hours=1)

    def start(self) -> None:
        """Refresh the stored local days in the background, and begin to tick."""
        self._lanes["counting"].submit("local days", partial(refresh_local_days, self._runtime))
        self._ticker.start()

    def stop(self) -> None:
        """Stop ticking, and return when the running work has finished."""
        self._ticker.shutdown()
        self._dispatcher.stop()
        for lane in self._lanes.values():
            lane.stop()

    def wake(self, job: Job) -> None:
        """Start the due updates of this job's learner now, without waiting for the next tick."""
        key = LearnerKey(job.study_id, job.learner)
        self._lanes["updates"].submit(key, partial(self._update, key), rerun_if_busy=True)

    def count_later(self, subject: object, work: Callable[[], object]) -> None:
        """Do a slow count in the background, unless one for this subject is under way."""
        self._lanes["counting"].submit(subject, work)

    def _tick(self) -> None:
        """Ask the database what work is due, and hand each piece to its lane."""
        runtime = self._runtime
        settings = self._settings
        self._lanes["health"].submit("the database", self._outages.look)
        self._lanes["health"].submit("the disks", self._disks.look)
        try:
            for study_id, deciding, sending in self._dispatcher.due_work():
                if deciding:
                    self._lanes["deciding"].submit(study_id, partial(self._decide, study_id))
                if sending:
                    self._send_soon(study_id)
            for key in learners_with_work(runtime):
                self._lanes["updates"].submit(key, partial(self._update, key))
            for study_id in watch.studies_to_check(runtime):
                self._lanes["monitors"].submit(study_id, partial(self._monitor, study_id))
            for channel in alerts.channels_with_work(runtime):
                send = partial(alerts.send_due_alerts, runtime, settings, *channel)
                self._lanes["alerts"].submit(channel, send)
            for study_id in studies_behind(runtime):
                self._lanes["plans"].submit(study_id, partial(catch_up, runtime, study_id))
            for study_id in stage_draws.studies_with_stages(runtime):
                self._lanes["stages"].submit(study_id, partial(self._draw_stages, study_id))
            for study_id in roster.studies_with_reasons_to_log(runtime):
                self._lanes["logging"].submit(
                    study_id, partial(roster.log_reasons, runtime, study_id)
                )
            for study_id in storing.studies_with_unfinished_imports(runtime):
                finish = partial(storing.finish_if_abandoned, runtime, study_id)
                self._lanes["imports"].submit(study_id, finish)
            for study_id in simulating.studies_being_simulated(runtime):
                end = partial(simulating.end_if_abandoned, runtime, study_id)
                self._lanes["simulations"].submit(study_id, end)
            if scenario_runs.has_unended_run(runtime):
                end = partial(scenario_runs.end_if_abandoned, runtime)
                self._lanes["scenarios"].submit("the console", end)
            if evaluation_runs.has_unended_run(runtime):
                end = partial(evaluation_runs.end_if_abandoned, runtime)
                self._lanes["evaluations"].submit("any study", end)
        except Exception as error:
            logger.error("cannot look for due work: %s", describe(error))
            return
        if settings.backup_dir:
            backup_time = time.fromisoformat(settings.backup_time)
            url = settings.url_for_backups(runtime.database_url)
            plan = BackupPlan(
                url, settings.backup_dir.expanduser(), settings.backup_keep, backup_time
            )
            self._lanes["backup"].submit("tonight", partial(run_due_backup, runtime, plan))

    def _decide(self, study_id: str) -> None:
        """Decide the study's due points, and have their texts sent without waiting for a tick."""
        self._dispatcher.run("deciding", study_id)
        if not self._dispatcher.is_stopping:
            self._send_soon(study_id)

    def _send_soon(self, study_id: str) -> None:
        """Have the study's due texts sent, in a lane where a slow channel delays no decision."""
        send = partial(self._dispatcher.run, "sending", study_id)
        self._lanes["sending"].submit(study_id, send)

    def _update(self, key: LearnerKey) -> None:
        """Run one learner's due policy updates."""
        study = self._runtime.study(key.study_id)
        update_now(self._runtime, study, study.learner_stored_as(key.learner))

    def _draw_stages(self, study_id: str) -> None:
        """Settle the stages whose day has begun. A rehearsal does that as its clock moves."""
        study = self._runtime.study(study_id)
        if not study.simulated:
            stage_draws.draw_due_stages(self._runtime, study)

    def _monitor(self, study_id: str) -> None:
        """Run the study's monitors, if they are due."""
        watch.run_monitors(self._runtime, self._runtime.study(study_id), only_if_due=True)
