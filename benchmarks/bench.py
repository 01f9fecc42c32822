"""A database and a service to measure, and synthetic studies to fill them with."""

import time
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np
from sqlalchemy import text

from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import outside_transactions
from app.service.runtime import Runtime
from app.service.studies.creation import NewStudy, create_study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import Participant
from app.store.participants import add as add_participants
from app.trial.fields import parse
from benchmarks.load import decision_request, send_all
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

# Stored in order of time, as a real trial's are. Participants differ in their mean reward.
_FILL = """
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
    decided_at, seal, log_position, protocol_version, warm_up)
SELECT :study, id, t, (t + 1) / 2, (ARRAY['morning', 'evening'])[v + 1], 2 * t, true, true,
       jsonb_build_object('engaged', e, 'evening', v, 'no_cannabis', n), 0.5, 0, 0, 0.1, p, false,
       0, draw, a, {features}, 'synthetic', at, decode(md5(id), 'hex'), 1, 1, false
FROM made, LATERAL (SELECT (draw < p)::int AS a) action;
INSERT INTO rewards
SELECT :study, id, t, r, 1, r, 0, NULL, 1 FROM (
    SELECT id, t, least(floor(3 * random() + abs(hashtext(id) % 100) / 60.0), 3) AS r FROM made
) drawn;
UPDATE participants SET last_sequence = 2 * :t, reward_count = :t, reward_mean = 2,
    reward_squares = :t - 1 WHERE study_id = :study;
"""
_TERMS = ["1", "e", "v", "n", "e*v", "v*n", "e*n", "e*v*n"]
_CENTRED, _PLAIN = (
    ", ".join(f"{by}*{term}" for by in blocks for term in _TERMS)
    for blocks in (("1", "(a-p)", "p"), ("1", "a"))
)
_LEVELS = "".join(
    f"a*((mod((draw * 1e6)::int, {size}) = {level})::int - {1 / size})*{term}, "
    for size in (5, 4)
    for level in range(size)
    for term in "1ev"
)
# By preset, a decision's features and its carryover's.
_FEATURES = {
    "paper": f"ARRAY[{_CENTRED}], NULL",
    "recommended": f"ARRAY[{_PLAIN}, q], NULL",
    "recommended-2": f"ARRAY[{_PLAIN}, {{levels}}a*s, q], ARRAY[1, a, t / 28.0, q, s, a*s]",
}


class Bench:
    def __init__(self, url, runtime):
        self.url, self.runtime = url, runtime

    def sql(self, statement, **given):
        with self.runtime.jobs.begin() as db:
            result = db.execute(text(statement), given)
            return result.all() if result.returns_rows else None

    def study(self, study_id, participants=0, points=0, preset="paper", factors=False):
        """With so many synthetic participants, each with so many rewarded points."""
        protocol = {"days": 31, "preset": preset} | ({"factors": FACTORS} if factors else {})
        new = {"id": study_id, "clock": "simulated", "starts_at": START, "protocol": protocol}
        study = create_study(self.runtime, Actor("benchmark"), parse(NewStudy, new))
        alike = {"study_id": study_id, "enrolled_at": study.starts_at, "log_position": 1}
        people = [
            Participant(study.starts_at.date(), "UTC", id=f"p{n + 1:06}", **alike)
            for n in range(participants)
        ]
        with self.runtime.jobs.begin() as db:
            add_participants(db, study.seed, people)
            staff_actions.log(
                db, Actor("benchmark"), "import_roster", study_id, f"{participants} new"
            )
        self.add_points(study_id, range(1, points + 1))
        return study

    def add_points(self, study_id, indices):
        protocol = self.runtime.study(study_id).protocol
        features = _FEATURES[protocol.preset].replace("{levels}", _LEVELS * bool(protocol.factors))
        for index in indices:
            fill = f"SELECT setseed({index / 100});" + _FILL.replace("{features}", features)
            self.sql(fill, study=study_id, start=START, t=index)

    def settle(self):
        """As autovacuum and the checkpointer would have, over a trial's weeks."""
        with outside_transactions(self.url).connect() as db:
            db.exec_driver_sql("VACUUM ANALYZE")
            db.exec_driver_sql("CHECKPOINT")

    @contextmanager
    def serving(self, workers=1):
        with (
            serving("--workers", workers, database_url=self.url, tick_seconds=3_600) as started,
            httpx.Client(
                base_url=started.url, headers=bearer(ADMIN_KEY), timeout=900, trust_env=False
            ) as http,
        ):
            yield Served(started, http)


class Served:
    def __init__(self, started, http):
        self.url, self.process, self.http = started.url, started.process, http

    def post(self, path, **content):
        return self.http.post(f"/v1/studies{path}", **content).raise_for_status().json()

    def new_trial(self, study_id, participants=120, **protocol):
        """Returns a function from a point to everyone's requests for it."""
        study = {"id": study_id, "clock": "simulated", "starts_at": START, "protocol": protocol}
        self.post("", json=study)
        roster = "id,start_date\n" + "".join(f"p{n},2027-01-04\n" for n in range(participants))
        tokens = self.post(f"/{study_id}/participants/import", content=roster)["tokens"]
        rng = np.random.default_rng(0)

        def requests(index):
            now = datetime.fromisoformat(START) + timedelta(hours=12 * (index - 1))
            self.post(f"/{study_id}/clock", json={"now": now.isoformat()})
            point = (index + 1) // 2, "morning" if index % 2 else "evening"
            return [
                decision_request(study_id, own["id"], own["token"], *point, int(rng.integers(4)))
                for own in tokens
            ]

        return requests

    def update(self, study_id, kind):
        """Returns a function that tells, at most five times a second, whether it is over."""
        job = self.post(f"/{study_id}/updates", json={"kind": kind, "reason": "a benchmark"})["id"]
        state = {"looked": 0.0, "status": "queued"}

        def finished():
            if time.monotonic() - state["looked"] > 0.2 and state["status"] != "succeeded":
                state.update(self.http.get(f"/v1/studies/{study_id}/jobs/{job}").json())
                state["looked"] = time.monotonic()
                assert state["status"] != "failed", state["detail"]
            return state["status"] == "succeeded"

        return finished


def alternate(contenders, points=60):
    """Send each point's requests to each (url, requests) in turn, so that drift hits all alike."""
    found = [
        [send_all(url, requests(t)) for url, requests in contenders] for t in range(1, points + 1)
    ]
    return [
        (np.concatenate([latencies for latencies, _ in own]), sum(seconds for _, seconds in own))
        for own in zip(*found, strict=True)
    ]


@contextmanager
def new_bench():
    with (
        TemporaryDirectory() as folder,
        EmbeddedPostgres(Path(folder)).in_use() as url,
        closing(Runtime(url)) as runtime,
    ):
        migrating.upgrade(runtime.jobs)
        yield Bench(url, runtime)
