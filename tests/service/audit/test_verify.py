import pytest
from sqlalchemy.exc import DBAPIError

from app.postgres.engines import job_engine
from app.service.audit.verify import ranges
from app.service.backups import dumps
from app.store import id_ranges
from tests.harness import FORCE, load_backup
from tests.messy import mismatches, play_messy_trial
from tests.processes import output, run
from tests.walking import WALKING

AT_5 = "WHERE participant_id = 'p001' AND index = 5"
OWN_3 = "WHERE participant_id = 'p001' AND policy_version = 3"
FITTED = "WHERE version = (SELECT min(version) FROM policies WHERE hyperparameter_fit IS NOT NULL)"
# Few weights: with many, and so few people, each unshrunk fit takes thousands of steps.
UNSHRUNK = WALKING | {
    "shrinkage": 0,
    "covariance": "full",
    "advantage": {"intercept": WALKING["advantage"]["intercept"]},
}


@pytest.mark.parametrize("policy", ["rebandit", "blr", "fixed"])
@pytest.mark.parametrize("design", [{}, WALKING], ids=["miwaves", "custom"])
def test_a_messy_trial_verifies_and_so_does_its_restored_backup(
    start_service, database, empty_database, tmp_path, monkeypatch, policy, design
):
    study = play_messy_trial(start_service(), **design | {"policy": policy})

    assert mismatches(database, study.id) == []
    dumps.back_up(database, tmp_path / "trial.dump")
    load_backup(empty_database, tmp_path / "trial.dump")
    monkeypatch.setattr(id_ranges, "_POINTS_AT_ONCE", 1)
    assert mismatches(empty_database, study.id) == []
    assert (study.count("audit.fallbacks") > 0) == (policy != "fixed")
    assert study.count("rewards") < study.count("decisions") < study.count("reports")


@pytest.mark.parametrize(
    "protocol",
    [
        UNSHRUNK,
        {"delayed_cost": "learned", "covariance": "diagonal"},
        {"preset": "recommended"},
        {"preset": "recommended-2"},
        {"preset": "recommended-2", "policy": "blr"},
    ],
    ids=["unshrunk", "learned", "recommended", "recommended-2", "pooled with wear"],
)
def test_other_settings_verify(start_service, database, protocol):
    assert mismatches(database, play_messy_trial(start_service(), **protocol).id) == []


@pytest.mark.parametrize(
    ("edit", "participant", "index", "field"),
    [
        (
            f"UPDATE reports SET report = report || '{{\"cannabis_use\": [1, 2]}}' {AT_5}",
            "p001",
            5,
            "report",
        ),
        (f"UPDATE reports SET report = '[]' {AT_5}", "p001", 5, "report"),
        (f"UPDATE rewards SET reward = reward + 1 {AT_5}", "p001", 5, "reward"),
        (f"UPDATE rewards SET engineered_reward = 'NaN' {AT_5}", "p001", 5, "engineered_reward"),
        (f"UPDATE decisions SET probability = probability + 1e-7 {AT_5}", "p001", 5, "probability"),
        (f"UPDATE decisions SET action = 1 - action {AT_5}", "p001", 5, "action"),
        (f"UPDATE decisions SET state = '{{}}' {AT_5}", "p001", 5, "state"),
        (f"UPDATE decisions SET features = '{{1}}' {AT_5}", "p001", 5, "features"),
        (f"UPDATE decisions SET fallback = true, probability = 0.5 {AT_5}", "p001", 5, "decision"),
        (f"UPDATE participant_posteriors SET mean[2] = 0 {OWN_3}", "p001", None, "mean"),
        (f"DELETE FROM participant_posteriors {OWN_3}", "p001", None, "posterior"),
        (
            "UPDATE policies SET population_mean[1] = 2 WHERE version = 3",
            None,
            None,
            "population_mean",
        ),
        (f"UPDATE policies SET noise_variance = 50 {FITTED}", None, None, "objective_after"),
        (
            f"UPDATE policies SET random_effects_covariance = '{{{{1}}}}' {FITTED}",
            None,
            None,
            "policy",
        ),
        ("DELETE FROM policies WHERE version = 3", None, None, "policy"),
        (f"DELETE FROM rewards {AT_5}", "p001", 5, "reward"),
        (f"DELETE FROM reports {AT_5}", "p001", 5, "report"),
        (f"DELETE FROM decisions {AT_5}", "p001", 6, "sequence"),
        (f"DELETE FROM reward_uses {AT_5}", "p001", None, "rewards_used"),
        ("DELETE FROM participants WHERE id = 'p1'", "p1", None, "enrolment"),
        ("UPDATE protocols SET document = document || ' '", None, None, "sha256"),
        ("UPDATE studies SET seed = 'another'", "p001", 1, "seed"),
    ],
)
def test_a_forced_change_is_named(pilot_copy, edit, participant, index, field):
    with job_engine(pilot_copy).connect() as db:
        with pytest.raises(DBAPIError, match="append-only"):
            db.exec_driver_sql(edit)
        db.rollback()
        db.exec_driver_sql(FORCE + edit)
        db.commit()

    found = {(*mismatch.place[:2], mismatch.field) for mismatch in mismatches(pilot_copy, "pilot")}
    assert (participant, index, field) in found


def test_the_command_says_what_it_checked_and_fails_on_a_mismatch(pilot_copy):
    assert "Everything matches" in output(
        run("rebandit", "verify", "pilot", database_url=pilot_copy)
    )
    with job_engine(pilot_copy).begin() as db:
        db.exec_driver_sql(f"{FORCE} UPDATE decisions SET seed = 1 {AT_5}")

    finished = run("rebandit", "verify", "pilot", database_url=pilot_copy)

    assert finished.returncode == 1
    assert finished.stdout.startswith("participant 'p001', point 5, seed: stored 1, recomputed")


def test_it_runs_beside_a_live_trial(start_service, database, monkeypatch):
    study = start_service().study()
    study.play([2, 3, 1, 0])
    check_range = ranges._check_range

    def after_more_has_happened(*arguments):
        study.play([3, 3, 2], first=5)
        check_range(*arguments)

    monkeypatch.setattr(ranges, "_check_range", after_more_has_happened)

    assert mismatches(database, study.id) == []
    assert study.count("decisions") == 7
