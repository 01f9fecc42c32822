"""Two service instances on a PostgreSQL of their own, and the ways to hurt them."""

import json
import re
import shutil
import signal
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import httpx
import psutil
import psycopg2
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine
from app.postgres.errors import StoreError
from tests.disks import MIB, can_mount, filled, small_disk
from tests.faults.proxy import Proxy
from tests.harness import wait_for
from tests.pgbouncer import pgbouncer
from tests.processes import serving
from tests.receivers import webhook

_SHOWN = 5


class Database:
    def __init__(self, folder):
        self._folder, self.embedded = folder, EmbeddedPostgres(folder)
        self.engine = job_engine(self.embedded.url())

    def processes(self):
        """The postmaster, then its children."""
        pid = int((self._folder / "postgres" / "postmaster.pid").read_text().split()[0])
        postmaster = psutil.Process(pid)
        assert postmaster.name() == "postgres"
        return [postmaster, *postmaster.children()]

    def signal_all(self, number):
        processes = self.processes()
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        return processes

    def stop(self):
        self.embedded._stop()

    def crash(self):
        processes = self.signal_all(signal.SIGKILL)
        wait_for(lambda: all(map(gone, processes)))

    def start(self):
        self.embedded._start()

    @contextmanager
    def frozen(self):
        try:
            self.signal_all(signal.SIGSTOP)
            yield
        finally:
            self.signal_all(signal.SIGCONT)

    def sql(self, statement):
        with self.engine.begin() as db:
            result = db.execute(text(statement))
            return result.all() if result.returns_rows else None


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Instance:
    def __init__(self, name, url, logs, **settings):
        self.name, self.port, self._stack = name, 0, ExitStack()
        self._settings = {
            "database_url": f"{url}&application_name={name}",
            "log_path": logs / f"{name}.log",
            **settings,
        }
        self.start()

    def start(self):
        self._serving = self._stack.enter_context(serving(port=self.port, **self._settings))
        self.port = int(self._serving.url.rpartition(":")[2])

    def processes_connected_to(self, ports):
        """Of the instance itself, and those that it has started."""
        own, found = psutil.Process(self._serving.process.pid), []
        for process in [own, *own.children()]:
            with suppress(psutil.NoSuchProcess):
                if any(end.raddr and end.raddr.port in ports for end in process.net_connections()):
                    found.append(process)
        return found

    def kill(self):
        self._serving.process.kill()
        self.close()

    def close(self):
        self._stack.close()


class Pooler:
    def __init__(self, url, logs, stack):
        self._server_url, self._running = url, stack.enter_context(ExitStack())
        self._folder = Path(stack.enter_context(TemporaryDirectory()))
        self._log = stack.enter_context((logs / "pgbouncer.log").open("a"))
        self.restart()

    def restart(self):
        self._running.close()
        started = pgbouncer(self._server_url, log=self._log, folder=self._folder)
        self.url = self._running.enter_context(started)


@contextmanager
def logs_kept_on_failure():
    """Yields a folder for logs. A failure leaves it, and shows its last errors."""
    folder = Path(mkdtemp(prefix="rebandit-faults-"))
    try:
        yield folder
    except BaseException as failure:
        for log in sorted(folder.iterdir()):
            lines = log.read_text(errors="replace").splitlines()
            # Crashes first: the faults themselves fill the log with the other errors.
            crashes = [line for line in lines if '"stack"' in line]
            errors = [line for line in lines if re.search("ERROR|FATAL|WARNING", line)]
            shown = dict.fromkeys([*crashes[-_SHOWN:], *errors[-_SHOWN:]])
            failure.add_note("\n".join([f"--- the last errors in {log.name}", *shown]))
        failure.add_note(f"The whole logs are kept in {folder}")
        raise
    shutil.rmtree(folder)


class Rig:
    def __init__(self, rng, stack, pooled=False, **settings):
        logs = stack.enter_context(logs_kept_on_failure())
        disk = small_disk(2_048 * MIB) if can_mount() else TemporaryDirectory()
        self._folder = folder = Path(stack.enter_context(disk))
        self.webhook_url, self.alerts = stack.enter_context(webhook())
        (folder / "postgres.log").symlink_to(logs / "postgres.log")
        self._rng, self.database = rng, Database(folder)
        self.url = stack.enter_context(self.database.embedded.in_use())
        self._pooler = Pooler(self.url, logs, stack) if pooled else None
        if self._pooler:
            self.url = self._pooler.url
        self.instances = []
        for name in ("first", "second"):
            self.instances.append(Instance(name, self.url, logs, **settings))
            stack.callback(self.instances[-1].close)
        self.proxy = Proxy([instance.port for instance in self.instances])
        stack.callback(self.proxy.close)

    def kill_an_instance(self):
        victim = self._rng.choice(self.instances)
        victim.kill()
        victim.start()

    def kill_in_mid_update(self, release_trial):
        """Hold the next update back just before it publishes, and kill whoever is running it."""
        self.kill_in_mid_write("COPY", "participant_posteriors", release_trial)

    def kill_in_mid_write(self, command, table, release_trial):
        """Hold back the next such write to the table, and kill an instance that is making it."""
        waiting = "SELECT application_name FROM pg_stat_activity WHERE wait_event = 'relation' "
        waiting += f"AND query LIKE '{command} {table}%'"
        with self.database.engine.begin() as holder:
            holder.execute(text(f"LOCK {table} IN SHARE MODE"))
            release_trial()
            ((name,), *_) = wait_for(lambda: self.database.sql(waiting), 120)
            (victim,) = [instance for instance in self.instances if instance.name == name]
            victim.kill()
        victim.start()

    def restart_postgres(self):
        self.database.stop()
        self.database.start()

    def crash_postgres(self):
        self.database.crash()
        self.database.start()

    def cut_database_connections(self):
        with suppress(DBAPIError):
            self.database.sql(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
                "WHERE application_name IN ('first', 'second')"
            )

    def fill_the_disk(self):
        """Until every instance says that it is not ready, and staff have been told."""

        def is_ready(instance):
            url = f"http://127.0.0.1:{instance.port}/readyz"
            return httpx.get(url, trust_env=False, timeout=30).status_code != 503

        def is_back():  # PostgreSQL stops if its log finds no room
            with suppress(StoreError, psycopg2.OperationalError):
                self.database.start()
                return True

        with filled(self._folder):
            wait_for(lambda: not any(map(is_ready, self.instances)))
            wait_for(self.outage_alerts)
        wait_for(is_back)

    def outage_alerts(self):
        problems = [found for post in self.alerts for found in json.loads(post)["incidents"]]
        return sum(found["id"] is None for found in problems)

    @contextmanager
    def database_lost(self):
        """The service is down meanwhile, and the server is new and empty."""
        for instance in self.instances:
            instance.kill()
        self.database.crash()
        shutil.rmtree(self._folder / "postgres")
        self.database.start()
        if self._pooler:  # it holds the old folder open
            self._pooler.restart()
        yield
        for instance in self.instances:
            instance.start()

    def kill_the_pooler(self):
        self._pooler.restart()

    def cut_client_connections(self):
        self.proxy.cut_all()

    def lose_an_answer(self):
        self.proxy.lose_next_answer()
