"""A database and a service to measure, and synthetic studies to fill them with."""

import time
from contextlib import closing, contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np
import psutil
from sqlalchemy import text

from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import autocommit_engine
from app.service.runtime import Runtime
from app.service.studies.creation import NewStudy, create_study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import Participant
from app.store.participants import add as add_participants
from app.trial.fields import parse
from benchmarks.load import Timings, decision_request, send_all
from tests.harness import ADMIN_KEY, bearer
from tests.processes import serving

START = "2027-01-04T08:00:00Z"
FACTORS = {
    f"of_{size}": {
        "shares": {f"l{level}": 1 for level in range(size)},
        "learned": True,
        "moderators": ["engaged", "evening"],
    }
    for size in (5, 4)
}

# Adds a report, a decision and a reward at point :t for every participant, so rows are stored in
# order of time, as a real trial's are. Participants differ in their mean reward.
# e, v and n are the states engaged, evening and no_cannabis; p is the probability, and a the
# action; q and s are random numbers that stand in for the features of dosage and wear.
_INSERT_POINT = """
SET LOCAL session_replication_role = replica;
CREATE TEMP TABLE made ON COMMIT DROP AS
SELECT id, :t AS t, CAST(:start AS timestamptz) + (:t - 1) * interval '12 hours' AS at,
       (random() < 0.7)::int AS e, (:t + 1) % 2 AS v, (random() < 0.5)::int AS n,
       0.2 + 0.6 * random() AS p, random() AS draw, random() AS q, random() AS s
FROM participants WHERE study_id = :study;
INSERT INTO reports
SELECT :study, id, t, (t + 1) / 2, (ARRAY['morning', 'evening'])[v + 1],
       '{"finished_ema": true, "app_use_flag": true, "cannabis_use": []}', 2 * t - 1, at,
       decode(md5(id), 'hex'), 1, '{}'
FROM made;
INSERT INTO decisions (study_id, participant_id, index, day, time_of_day, sequence,
    requested_available, available, state, dosage, policy_version, advantage_mean,
    advantage_variance, probability, fallback, seed, draw, action, features, carryover_features,
    software_version,
    decided_at, seal, log_position, protocol_version, warm_up, origin)
SELECT :study, id, t, (t + 1) / 2, (ARRAY['morning', 'evening'])[v + 1], 2 * t, true, true,
       jsonb_build_object('engaged', e, 'evening', v, 'no_cannabis', n), 0.5, 0, 0, 0.1, p, false,
       0, draw, a, {features}, 'synthetic', at, decode(md5(id), 'hex'), 1, 1, false, 'asked'
FROM made, LATERAL (SELECT (draw < p)::int AS a) action;
INSERT INTO rewards
SELECT :study, id, t, r, 1, r, 0, NULL, 1 FROM (
    SELECT id, t, least(floor(3 * random() + abs(hashtext(id) % 100) / 60.0), 3) AS r FROM made
) drawn;
UPDATE participants SET last_sequence = 2 * :t, reward_count = :t, reward_mean = 2,
    reward_squares = :t - 1 WHERE study_id = :study;
"""
_TERMS = ["1", "e", "v", "n", "e*v", "v*n", "e*n", "e*v*n"]
_CENTRED_FEATURES = ", ".join(f"{block}*{term}" for block in ("1", "(a-p)", "p") for term in _TERMS)
_PLAIN_FEATURES = ", ".join(f"{block}*{term}" for block in ("1", "a") for term in _TERMS)
# By preset, the SQL for a decision's features and for its carryover features.
_FEATURES = {
    "paper": f"ARRAY[{_CENTRED_FEATURES}], NULL",
    "recommended": f"ARRAY[{_PLAIN_FEATURES}, q], NULL",
    "recommended-2": (
        f"ARRAY[{_PLAIN_FEATURES}, {{levels}}a*s, q], ARRAY[1, a, t / 28.0, q, s, a*s]"
    ),
}


def _level_features():
    """Return the SQL for the features of FACTORS: each level, alone and with each moderator."""
    features = []
    for size in (5, 4):
        for level in range(size):
            centred = f"((mod((draw * 1e6)::int, {size}) = {level})::int - {1 / size})"
            features += [f"a*{centred}*{term}, " for term in ("1", "e", "v")]
    return "".join(features)


class Bench:
    """A temporary database, with ways to fill it and to start a service on it."""

    def __init__(self, url, runtime):
        self.url = url
        self.runtime = runtime

    def sql(self, statement, **parameters):
        """Run a statement in a transaction of its own, and return its rows if it has any."""
        with self.runtime.jobs.begin() as db:
            result = db.execute(text(statement), parameters)
            return result.all() if result.returns_rows else None

    def add_study(self, study_id, participants=0, points=0, preset="paper", factors=False):
        """Create and return a study of synthetic participants, with `points` rewards each."""
        protocol = {"days": 31, "preset": preset}
        if factors:
            protocol["factors"] = FACTORS
        body = {"id": study_id, "clock": "simulated", "starts_at": START, "protocol": protocol}
        study = create_study(self.runtime, Actor("benchmark"), parse(NewStudy, body))
        people = [
            Participant(
                study.starts_at.date(),
                "UTC",
                id=f"p{number + 1:06}",
                study_id=study_id,
                enrolled_at=study.starts_at,
                log_position=1,
            )
            for number in range(participants)
        ]
        with self.runtime.jobs.begin() as db:
            add_participants(db, study.seed, people)
            staff_actions.log(
                db, Actor("benchmark"), "import_roster", study_id, f"{participants} new"
            )
        self.add_points(study_id, range(1, points + 1))
        return study

    def add_points(self, study_id, indices):
        """Insert everyone's synthetic records at these points. Their seals are not valid."""
        protocol = self.runtime.study(study_id).protocol
        level_features = _level_features() if protocol.factors else ""
        features = _FEATURES[protocol.preset].replace("{levels}", level_features)
        insert = _INSERT_POINT.replace("{features}", features)
        for index in indices:
            self.sql(
                f"SELECT setseed({index / 100});{insert}", study=study_id, start=START, t=index
            )

    def vacuum_and_checkpoint(self):
        """Leave the database as autovacuum and the checkpointer would, over a trial's weeks."""
        with autocommit_engine(self.url).connect() as db:
            db.exec_driver_sql("VACUUM ANALYZE")
            db.exec_driver_sql("CHECKPOINT")

    def last_job_seconds(self):
        """Return how long the latest job that published a policy took."""
        return self.sql(
            "SELECT date_part('epoch', finished_at - started_at) FROM jobs "
            "WHERE policy_version IS NOT NULL ORDER BY id DESC LIMIT 1"
        )[0][0]

    @contextmanager
    def serving(self, workers=1, tick_seconds=3_600):
        """Run `rebandit serve` on this database, by default with a scheduler that never wakes."""
        with (
            serving(
                "--workers", workers, database_url=self.url, tick_seconds=tick_seconds
            ) as started,
            httpx.Client(
                base_url=started.url, headers=bearer(ADMIN_KEY), timeout=900, trust_env=False
            ) as http,
        ):
            yield RunningService(started.url, started.process, http)


class RunningService:
    """A service's process, with an HTTP client that has its admin key."""

    def __init__(self, url, process, http):
        self.url = url
        self.process = process
        self.http = http

    def post(self, path, **content):
        """Post to a path below /v1/studies, and return the JSON. A refusal raises."""
        return self.http.post(f"/v1/studies{path}", **content).raise_for_status().json()

    def new_trial(self, study_id, participants=120, **protocol):
        """Create a study, and enrol its participants.

        Return a function that moves the clock to the point with a given index, and returns
        everyone's raw requests for its decision.
        """
        study = {"id": study_id, "clock": "simulated", "starts_at": START, "protocol": protocol}
        self.post("", json=study)
        rows = "".join(f"p{number},2027-01-04\n" for number in range(participants))
        imported = self.post(f"/{study_id}/participants/import", content=f"id,start_date\n{rows}")
        rng = np.random.default_rng(0)

        def requests_at(index):
            """Move the clock to this point, and return everyone's raw request for it."""
            now = datetime.fromisoformat(START) + timedelta(hours=12 * (index - 1))
            self.post(f"/{study_id}/clock", json={"now": now.isoformat()})
            return [
                decision_request(
                    study_id,
                    participant["id"],
                    participant["token"],
                    day=(index + 1) // 2,
                    time_of_day="morning" if index % 2 else "evening",
                    reward=int(rng.integers(4)),
                )
                for participant in imported["tokens"]
            ]

        return requests_at

    def start_update(self, study_id, kind):
        """Queue an update, and return a function that tells whether it has finished.

        That function asks the service at most five times a second.
        """
        job = self.post(f"/{study_id}/updates", json={"kind": kind, "reason": "a benchmark"})
        status = "queued"
        last_polled = 0.0

        def has_finished():
            """Return whether the job has succeeded. Fail if it has failed."""
            nonlocal status, last_polled
            if time.monotonic() - last_polled > 0.2 and status != "succeeded":
                latest = self.http.get(f"/v1/studies/{study_id}/jobs/{job['id']}").json()
                status = latest["status"]
                last_polled = time.monotonic()
                assert status != "failed", latest["detail"]
            return status == "succeeded"

        return has_finished

    def run_update(self, study_id, kind):
        """Run an update to its end, and return the most MB that any of the processes held."""
        has_finished = self.start_update(study_id, kind)
        parent = psutil.Process(self.process.pid)
        peak_bytes = 0
        while not has_finished():
            for process in (parent, *parent.children()):
                with suppress(psutil.NoSuchProcess):
                    peak_bytes = max(peak_bytes, process.memory_info().rss)
            time.sleep(0.05)
        return peak_bytes / 1e6


def send_alternately(contenders, points=60):
    """Send each point's requests to each contender in turn, so that drift hits all alike.

    A contender is a URL, and a function from a point's index to its requests. Return each one's
    timings over all the points.
    """
    by_point = [
        [send_all(url, requests_at(index)) for url, requests_at in contenders]
        for index in range(1, points + 1)
    ]
    return [
        Timings(
            latencies=np.concatenate([timings.latencies for timings in contender_timings]),
            seconds=sum(timings.seconds for timings in contender_timings),
        )
        for contender_timings in zip(*by_point, strict=True)
    ]


@contextmanager
def new_bench():
    """Start an empty, migrated database on embedded PostgreSQL, and delete it on leaving."""
    with (
        TemporaryDirectory() as folder,
        EmbeddedPostgres(Path(folder)).in_use() as url,
        closing(Runtime(url)) as runtime,
    ):
        migrating.upgrade(runtime.jobs)
        yield Bench(url, runtime)
