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
from app.service.learning.due import studies_with_work
from app.service.learning.own_process import update_now
from app.service.monitoring import alerts, watch
from app.service.monitoring.disk_space import DiskWatch
from app.service.monitoring.outages import OutageWatch
from app.service.participants import roster
from app.service.participants.catching_up import catch_up, studies_behind
from app.service.participants.local_days import refresh_local_days
from app.service.runtime import Runtime, system_time
from app.settings import Settings

logger = logging.getLogger(__name__)

_AT_ONCE = 4
_KINDS = ("updates", "monitors", "alerts", "backup", "health", "logging", "counting", "plans")


class _Lane:
    """Threads for one kind of work, so that a slow mail server cannot hold up an update.

    They are not APScheduler's: its shutdown waits for the tick while holding the lock that adding
    a job needs.
    """

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._threads = ThreadPoolExecutor(_AT_ONCE, thread_name_prefix=kind)
        self._running: set[object] = set()
        self._wanted_again: set[object] = set()
        self._lock = Lock()

    def submit(self, subject: object, work: Callable[[], object], fresh: bool = False) -> None:
        """Unless this worker is already at it. `fresh` work follows that run."""
        with self._lock:
            if subject not in self._running:
                self._threads.submit(self._run, subject, work)
                self._running.add(subject)
            elif fresh:
                self._wanted_again.add(subject)

    def stop(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _run(self, subject: object, work: Callable[[], object]) -> None:
        while True:
            try:
                work()
            except Exception as error:
                logger.error("cannot run the %s of %r: %s", self._kind, subject, describe(error))
            with self._lock:
                if subject not in self._wanted_again:
                    self._running.remove(subject)
                    return
                self._wanted_again.remove(subject)


class Scheduler:
    def __init__(self, runtime: Runtime, settings: Settings, data_dir: Path | None) -> None:
        """`data_dir` is the embedded PostgreSQL's, if the service runs on that."""
        self._runtime, self._settings = runtime, settings
        self._lanes = {kind: _Lane(kind) for kind in _KINDS}
        backup_dir = settings.backup_dir and settings.backup_dir.expanduser()
        self._outages = OutageWatch(runtime, settings, data_dir)
        self._disks = DiskWatch(runtime, {"the database": data_dir, "the backups": backup_dir})
        self._ticker = BackgroundScheduler(timezone=UTC)
        self._ticker.add_job(
            self._tick,
            "interval",
            seconds=settings.tick_seconds,
            next_run_time=system_time(),
            coalesce=True,
            misfire_grace_time=None,
        )

    def start(self) -> None:
        self._lanes["counting"].submit("local days", partial(refresh_local_days, self._runtime))
        self._ticker.start()

    def stop(self) -> None:
        """Returns when the running work has finished."""
        self._ticker.shutdown()
        for lane in self._lanes.values():
            lane.stop()

    def wake(self, study_id: str) -> None:
        """Run the study's due updates now."""
        self._lanes["updates"].submit(study_id, partial(self._update, study_id), fresh=True)

    def count_later(self, subject: object, work: Callable[[], object]) -> None:
        self._lanes["counting"].submit(subject, work)

    def _tick(self) -> None:
        runtime, settings = self._runtime, self._settings
        self._lanes["health"].submit("the database", self._outages.look)
        self._lanes["health"].submit("the disks", self._disks.look)
        try:
            for study_id in studies_with_work(runtime):
                self._lanes["updates"].submit(study_id, partial(self._update, study_id))
            for study_id in watch.studies_to_check(runtime):
                self._lanes["monitors"].submit(study_id, partial(self._monitor, study_id))
            for channel in alerts.channels_with_work(runtime):
                send = partial(alerts.send_due_alerts, runtime, settings, *channel)
                self._lanes["alerts"].submit(channel, send)
            for study_id in studies_behind(runtime):
                self._lanes["plans"].submit(study_id, partial(catch_up, runtime, study_id))
            for study_id in roster.studies_with_reasons_to_log(runtime):
                self._lanes["logging"].submit(
                    study_id, partial(roster.log_reasons, runtime, study_id)
                )
        except Exception as error:
            logger.error("cannot look for due work: %s", describe(error))
            return
        if settings.backup_dir:
            at = time.fromisoformat(settings.backup_time)
            url = settings.url_for_backups(runtime.database_url)
            plan = BackupPlan(url, settings.backup_dir.expanduser(), settings.backup_keep, at)
            self._lanes["backup"].submit("tonight", partial(run_due_backup, runtime, plan))

    def _update(self, study_id: str) -> None:
        update_now(self._runtime, self._runtime.study(study_id))

    def _monitor(self, study_id: str) -> None:
        watch.run_monitors(self._runtime, self._runtime.study(study_id), only_if_due=True)
