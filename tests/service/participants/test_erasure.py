import zipfile

from app.service import backups
from tests.harness import Study, expect, point, refusal, running_service
from tests.messy import assert_verifies
from tests.processes import output, run
from tests.walking import WALKING, post_point

# Values that nothing else in a database holds.
STATE, REWARD, REFUSED, DETAIL = 0.123456789123, 7.654321987654, 0.918273645546, "on the bus to X"


def erase(study, who="p1", **more):
    return study.staff("erase", who, **{"confirm": who} | more)


def dump_of(database, path):
    backups.back_up(database, path)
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
    assert erased["deleted"] == {"reports": 4, "decisions": 4, "rewards": 3, "deliveries": 1}
    assert (erased["status"], erased["excluded"], erased["erased"]) == ("withdrawn", True, True)
    assert study.sql("SELECT DISTINCT participant_id FROM participant_posteriors") == [("p2",)]
    assert {row["participant_id"] for row in study.export(excluded=True)} == {"p2"}
    study.settle()
    assert study.get("/policies/latest")["rewards_used"] == 3
    said = output(run("rebandit", "verify", study.id, database_url=database))
    assert "Erased participants: 1" in said
    assert "1 policy versions, from 1 to 1" in said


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
