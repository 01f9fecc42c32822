import struct
import zipfile
from itertools import product

import pytest

from app.cli.shared.terminal import CommandError
from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine, parse_url, snapshot
from app.postgres.errors import StoreError
from app.service.backups import dumps
from tests.commands import rebandit
from tests.harness import Study, expect, load_backup, point, refusal, running_service
from tests.messy import assert_verifies
from tests.processes import output, run
from tests.roles import role_in
from tests.walking import WALKING, post_point

# Values that nothing else in a database holds.
STATE, REWARD, REFUSED, DETAIL = 0.123456789123, 7.654321987654, 0.918273645546, "on the bus to X"


def erase(study, who="p1", **more):
    return study.staff("erase", who, **{"confirm": who} | more)


def dump_of(database, path):
    dumps.back_up(database, path)
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist())).decode()


def test_a_dump_holds_nothing_that_they_reported(start_service, database, tmp_path):
    study = start_service().study(**WALKING)
    study.enrol("p2")
    for who, steps, reward in (("p1", STATE, REWARD), ("p2", 0.5, 1.5)):
        state = {"recent_steps": steps, "at_home_or_work": 1, "temperature": 0}
        for index in range(1, 5):
            expect(post_point(study, who, index, {"state": state, "reward": reward}), 201)
    refusal(post_point(study, "p1", 1, {"reward": REFUSED}), 409, "conflicting_report")
    study.post("/participants/p1/decisions/1/delivery", {"status": "failed", "detail": DETAIL})
    study.update("hyperparameters")
    secrets = [str(value) for value in (STATE, REWARD, REFUSED, DETAIL)]
    before = dump_of(database, tmp_path / "before.dump")
    assert all(secret in before for secret in secrets)

    erased = expect(erase(study), 200)

    after = dump_of(database, tmp_path / "after.dump")
    assert [secret for secret in secrets if secret in after] == []
    counts = {"reports": 4, "decisions": 4, "rewards": 3, "deliveries": 1, "outcomes": 0}
    assert erased["deleted"] == counts
    assert (erased["status"], erased["excluded"], erased["erased"]) == ("withdrawn", True, True)
    assert study.sql("SELECT DISTINCT participant_id FROM participant_posteriors") == [("p2",)]
    assert {row["participant_id"] for row in study.export(excluded=True)} == {"p2"}
    study.settle()
    assert study.get("/policies/latest")["rewards_used"] == 3
    said = output(run("rebandit", "verify", study.id, database_url=database))
    assert "Erased participants: 1" in said
    assert "1 version of the policy, from 1 to 1" in said


def test_it_needs_the_id_again_is_safe_to_repeat_and_is_final(study):
    study.play([2, 3])
    assert "confirm" in refusal(erase(study, confirm="P1"), 422, "invalid_input")
    assert study.count("reports") == 2

    assert expect(erase(study), 200) == expect(erase(study), 200)

    for action in ("reinstate", "include", "token"):
        refusal(study.staff(action), 409, "erased")
    refusal(study.staff("amend", timezone="Asia/Tokyo"), 409, "erased")
    refusal(study.decide(2), 409, "withdrawn")
    body = {**point(2), "report": {}}
    refusal(study.post("/participants/p1/reports", body, study.token), 401, "unauthenticated")
    assert len(study.items("/changes")) == 1


def test_a_closed_study_can_still_erase_and_its_fingerprint_holds(pilot_copy):
    with running_service(pilot_copy) as service:
        study = Study(service, "pilot")
        line = expect(study.change("close"), 200)["fingerprint"]
        jobs = study.count("jobs")

        expect(erase(study, "p001"), 200)

        assert_verifies(study, line)
        assert study.count("jobs") == jobs
        expect(study.change("reopen"), 200)
        study.settle()
        assert study.get("/policies/latest")["restarted"]
        assert_verifies(study, line)


def files_with(folder, *secrets):
    contents = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    return {file.parent.name for file, held in contents.items() if any(s in held for s in secrets)}


@pytest.mark.parametrize("others", [[], ["p2"]], ids=["the only one", "one of two"])
def test_finishing_an_erasure_leaves_nothing_in_statistics_tables_or_the_wal(tmp_path, others):
    in_statistics = f"SELECT attname FROM pg_stats s WHERE s::text LIKE '%{REWARD}%'"
    secrets = DETAIL.encode(), struct.pack("d", REWARD)
    with EmbeddedPostgres(tmp_path).in_use() as url:
        migrating.upgrade(job_engine(url))
        with running_service(url) as service:
            study = service.study(**WALKING)
            state = {"recent_steps": 0.5, "at_home_or_work": 1, "temperature": 0}
            for who in others:
                study.enrol(who)
            for who, index in product(["p1", *others], (1, 2, 3)):
                sent = {"state": state, "reward": REWARD if who == "p1" else 1}
                expect(post_point(study, who, index, sent), 201)
            study.post(
                "/participants/p1/decisions/1/delivery", {"status": "failed", "detail": DETAIL}
            )
            study.sql(
                "ANALYZE; SELECT pg_switch_wal(); CHECKPOINT"
            )  # an old file is kept for reuse
            expect(erase(study), 200)
            study.settle()
            assert study.sql(in_statistics)
            assert files_with(tmp_path, *secrets) >= {"pg_wal", "5"}  # the database's folder

            said = rebandit("db", "finish-erasure", data_dir=tmp_path).stdout

            assert study.sql(in_statistics) == []
            assert files_with(tmp_path, *secrets) == set()
            assert "backups" in said
            assert_verifies(study)


def test_finishing_an_erasure_says_what_it_could_not_do(
    pilot_copy, empty_database, tmp_path, monkeypatch
):
    monkeypatch.setattr("app.postgres.scrubbing._PATIENCE_SECONDS", 0.2)
    with snapshot(job_engine(pilot_copy)) as reader:
        reader.exec_driver_sql("SELECT 1")
        with pytest.raises(StoreError, match="older transaction"):
            rebandit("db", "finish-erasure", database_url=pilot_copy)
    monkeypatch.undo()

    dumps.back_up(pilot_copy, tmp_path / "trial.dump")
    owner = f"ALTER DATABASE {parse_url(empty_database).database} OWNER TO {{role}}"
    with role_in(empty_database, owner) as (_, url):
        load_backup(url, tmp_path / "trial.dump")
        with pytest.raises(CommandError, match=r"write-ahead log.*superuser"):
            rebandit("db", "finish-erasure", database_url=url)
