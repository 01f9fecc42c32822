"""A real service on loopback, and short ways to play a study against it."""

import csv
import io
import socket
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from urllib.parse import quote
from uuid import uuid4

import httpx
import uvicorn
from sqlalchemy import text

from app.postgres.engines import job_engine
from app.server import create_app
from app.service.access.keys import ensure_admin
from app.service.access.rate_limits import Limits
from app.service.backups import dumps
from app.service.runtime import Runtime, system_time
from app.settings import Settings
from app.web.connections import CONNECTION_OPTIONS

# No test measures time, so a wait only has to end. A busy machine must not fail it.
PATIENCE_SECONDS = 300
ADMIN_KEY = "an admin key that only tests use"
START = datetime(2027, 1, 4, 8, tzinfo=UTC)
SEED = "golden"
FORCE = "SET LOCAL session_replication_role = replica; "  # past the append-only triggers


def report(reward=2, **more):
    """A report that earns this reward."""
    return {
        "finished_ema": reward >= 2,
        "app_use_flag": reward >= 1,
        "activity_question_response": reward == 3,
        **more,
    }


def point(index):
    return {"day": (index + 1) // 2, "time_of_day": "morning" if index % 2 else "evening"}


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def expect(response, status):
    assert response.status_code == status, response.text
    return response.json()


def refusal(response, status, code):
    """Check that it is this problem document, and return its detail."""
    problem = expect(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert (problem["status"], problem["code"]) == (status, code)
    return problem["detail"]


def wait_for(condition, seconds=PATIENCE_SECONDS):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.03)
    return result


def load_backup(database_url, path):
    """Exactly as it was: a restore would also upgrade it, and tell its studies."""
    with job_engine(database_url).begin() as db:
        dumps.load(db, path)


class Service:
    def __init__(self, url, database_url):
        self.url = url
        self.engine = job_engine(database_url)
        self.http = httpx.Client(
            base_url=url, headers=bearer(ADMIN_KEY), timeout=PATIENCE_SECONDS, trust_env=False
        )

    def sql(self, statement, **parameters):
        with self.engine.begin() as db:
            result = db.execute(text(statement), parameters)
            return result.all() if result.returns_rows else None

    def key(self, role, study=None):
        body = {"name": role, "role": role, "study": study}
        return expect(self.http.post("/v1/keys", json=body), 201)["key"]

    def study(self, clock="simulated", starts_at=START, study_id=None, attributes=None, **protocol):
        study = Study(self, study_id or f"study {uuid4().hex}", starts_at)
        body = {
            "id": study.id,
            "clock": clock,
            "starts_at": starts_at.isoformat(),
            "seed": SEED,
            "protocol": protocol,
        }
        expect(self.http.post("/v1/studies", json=body), 201)
        study.token = study.enrol("p1", **{"attributes": attributes} if attributes else {})["token"]
        return study


class Study:
    def __init__(self, service, study_id, starts_at=START):
        self.service = service
        self.id = study_id
        self.starts_at = starts_at
        self.path = f"/v1/studies/{quote(study_id)}"

    def post(self, path, body, key=ADMIN_KEY):
        return self.service.http.post(self.path + path, json=body, headers=bearer(key))

    def get(self, path=""):
        return expect(self.service.http.get(self.path + path), 200)

    def items(self, path):
        return self.get(path)["items"]

    def sql(self, statement, **parameters):
        return self.service.sql(statement, study=self.id, **parameters)

    def count(self, table):
        return self.sql(f"SELECT count(*) FROM {table} WHERE study_id = :study")[0][0]

    def enrol(self, participant, **more):
        body = {"id": participant, "start_date": self.starts_at.date().isoformat(), **more}
        return expect(self.post("/participants", body), 201)

    def staff(self, action, who="p1", key=ADMIN_KEY, **more):
        return self.post(f"/participants/{quote(who)}/{action}", {"reason": "a test", **more}, key)

    def change(self, action):
        return self.post(f"/{action}", {"reason": "a test"})

    def amend(self, **changes):
        return self.post("/amendments", {"changes": changes, "reason": "a test"})

    def settle(self):
        """Wait for the updates that changes have made due."""
        expect(self.set_clock(self.get()["now"]), 200)

    def export(self, **query):
        text = self.service.http.get(f"{self.path}/export.csv", params=query).text
        return list(csv.DictReader(io.StringIO(text)))

    def decide(self, index, sent=None, who="p1", **more):
        body = {**point(index), "report": report() if sent is None else sent, **more}
        return self.post(f"/participants/{quote(who)}/decisions", body)

    def send(self, index, sent=None, who="p1"):
        body = {**point(index), "report": report() if sent is None else sent}
        return self.post(f"/participants/{who}/reports", body)

    def reward(self, index, value, who="p1", key=ADMIN_KEY, **more):
        path = f"/participants/{quote(who)}/decisions/{index}/reward"
        return self.post(path, {"reward": value, **more}, key)

    def correct(self, index, value, who="p1", key=ADMIN_KEY):
        return self.reward(index, value, who, key, correction=True, reason="a test")

    def trace(self, index, who="p1"):
        return self.get(f"/participants/{quote(who)}/decisions/{index}")

    def set_clock(self, now):
        return self.post("/clock", {"now": now if isinstance(now, str) else now.isoformat()})

    def go_to(self, index):
        return expect(self.set_clock(self.starts_at + timedelta(hours=12 * (index - 1))), 200)

    def play(self, rewards, first=1, who="p1"):
        """Decide consecutive points, each at its time, with reports that earn these rewards."""
        answers = []
        for index, reward in enumerate(rewards, start=first):
            self.go_to(index)
            answers.append(expect(self.decide(index, report(reward), who), 201))
        return answers

    def request_update(self, kind="posterior"):
        return expect(self.post("/updates", {"kind": kind, "reason": "a test"}), 202)["id"]

    def job_when(self, job_id, status):
        return wait_for(lambda: (job := self.get(f"/jobs/{job_id}"))["status"] == status and job)

    def update(self, kind="posterior"):
        return self.job_when(self.request_update(kind), "succeeded")


@contextmanager
def running_service(database_url, live_time=system_time, **settings):
    runtime = Runtime(database_url, live_time, Limits(settings.get("rate_limit_scale", 100)))
    ensure_admin(runtime, ADMIN_KEY)
    config = uvicorn.Config(
        create_app(runtime, Settings(**{"tick_seconds": 1} | settings)),
        log_config=None,
        access_log=False,
        **CONNECTION_OPTIONS,
    )
    server = uvicorn.Server(config)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        service = Service(f"http://127.0.0.1:{listener.getsockname()[1]}", database_url)
        service.runtime = runtime
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        try:
            wait_for(lambda: server.started)
            yield service
        finally:
            service.http.close()
            server.should_exit = True
            thread.join()


@contextmanager
def on_insert(service, table, statement):
    """Have PostgreSQL run this statement whenever the table gets rows, to fail or to wait."""
    service.sql(
        f"CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN {statement}; RETURN NULL; END $$; "
        f"CREATE TRIGGER fault BEFORE INSERT ON {table} EXECUTE FUNCTION fault()"
    )
    try:
        yield
    finally:
        service.sql("DROP FUNCTION fault CASCADE")


def failing_inserts(service, table):
    return on_insert(service, table, "RAISE 'the disk is full'")


@contextmanager
def held_inserts(service, table):
    """Hold back whoever adds to the table. Yields a function that waits for one, and names it."""
    waiting = (
        "SELECT pid FROM pg_locks JOIN pg_database d ON d.oid = database "
        "WHERE locktype = 'advisory' AND objid = 7 AND NOT granted AND datname = current_database()"
    )
    wait = "SET LOCAL lock_timeout = 0; PERFORM pg_advisory_xact_lock_shared(7)"
    with on_insert(service, table, wait), service.engine.begin() as holder:
        holder.execute(text("SELECT pg_advisory_xact_lock(7)"))
        yield lambda: wait_for(lambda: service.sql(waiting))[0].pid
