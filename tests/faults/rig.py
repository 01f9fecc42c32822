"""Two service instances on a PostgreSQL of their own, and the ways to hurt them."""

import signal
from contextlib import ExitStack, contextmanager, suppress

import psutil
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine
from tests.faults.proxy import Proxy
from tests.harness import wait_for
from tests.processes import serving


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
    def __init__(self, name, url):
        self.name, self.port, self._url, self._stack = name, 0, url, ExitStack()
        self.start()

    def start(self):
        url = f"{self._url}&application_name={self.name}"
        self._serving = self._stack.enter_context(serving(port=self.port, database_url=url))
        self.port = int(self._serving.url.rpartition(":")[2])

    def kill(self):
        self._serving.process.kill()
        self.close()

    def close(self):
        self._stack.close()


class Rig:
    def __init__(self, folder, rng, stack):
        self._rng, self.database = rng, Database(folder)
        self.url = stack.enter_context(self.database.embedded.in_use())
        self.instances = []
        for name in ("first", "second"):
            self.instances.append(Instance(name, self.url))
            stack.callback(self.instances[-1].close)
        self.proxy = Proxy([instance.port for instance in self.instances])
        stack.callback(self.proxy.close)

    def kill_an_instance(self):
        victim = self._rng.choice(self.instances)
        victim.kill()
        victim.start()

    def kill_in_mid_update(self, release_trial):
        """Hold the next update back just before it publishes, and kill whoever is running it."""
        waiting = "SELECT application_name FROM pg_stat_activity WHERE wait_event = 'relation' "
        waiting += "AND query LIKE 'COPY participant_posteriors%'"
        with self.database.engine.begin() as holder:
            holder.execute(text("LOCK participant_posteriors IN SHARE MODE"))
            release_trial()
            ((name,),) = wait_for(lambda: self.database.sql(waiting), 120)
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

    def cut_client_connections(self):
        self.proxy.cut_all()

    def lose_an_answer(self):
        self.proxy.lose_next_answer()
