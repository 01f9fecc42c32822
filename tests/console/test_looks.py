"""Whatever shows how the trial is turning out is logged, and so is each verification."""

import re

from tests.commands import rebandit
from tests.designs import WITH_ARMS, page
from tests.harness import ADMIN_KEY, FORCE, expect
from tests.processes import run
from tests.roles import role_in
from tests.sensing import sensed
from tests.timed import incidents
from tests.visitor import Visitor


def logged(study, action):
    entries = study.items("/actions")
    return [(entry["subject"], entry["reason"]) for entry in entries if entry["action"] == action]


def test_an_arms_outcome_is_shown_only_by_a_logged_look(service):
    study = service.study(**WITH_ARMS)
    study.enrol("p2", arm="coin")
    expect(study.decide(1, sensed(), "p2"), 201)
    expect(study.reward(1, 7, "p2"), 201)

    assert "<strong>7<" in page(study)
    narrowed = page(study, "?arm=coin")
    assert "<strong>7<" not in narrowed
    assert "The mean reward by day" not in narrowed
    assert re.search("Show this arm.*s outcome", narrowed)
    assert logged(study, "view_results") == []

    assert "<strong>7<" in page(study, "?arm=coin", reason="the board asked")
    assert logged(study, "view_results") == [("the mean reward in the arm coin", "the board asked")]


def test_learned_effects_are_shown_only_by_a_logged_look(study):
    assert "The effect of a message, by state" in page(study, "/learning")  # only the priors
    study.play([2, 3, 1])

    unasked = page(study, "/learning")
    assert "The effect of a message" not in unasked
    assert "Hyperparameters" in unasked
    assert logged(study, "view_results") == []

    assert "The effect of a message, by state" in page(study, "/learning", reason="curious")
    assert logged(study, "view_results") == [("what policy version 1 has learned", "curious")]


def test_a_verification_is_logged_and_a_failed_one_is_an_incident(start_service, database):
    study = start_service(tick_seconds=3_600).study(study_id="s")
    study.play([2, 2])
    admin = Visitor(study.service.url, ADMIN_KEY)

    admin.post("/studies/s/audit/verify")
    rebandit("verify", "s", database_url=database)
    with role_in(database, "GRANT pg_read_all_data TO {role}") as (_, url):
        assert "is not in the study's log" in rebandit("verify", "s", database_url=url).stdout
    assert logged(study, "verify") == [("everything matches", None)] * 2
    assert incidents(study) == []

    study.sql(FORCE + "UPDATE decisions SET action = 1 - action WHERE index = 2")
    admin.post("/studies/s/audit/verify")
    assert run("rebandit", "verify", "s", database_url=database).returncode == 1

    assert logged(study, "verify")[2:] == [("something does not match", None)] * 2
    (incident,) = study.items("/incidents")
    assert (incident["kind"], incident["severity"]) == ("verification_failed", "red")
    assert incident["occurrences"] == 2


def test_logging_a_verification_does_not_cover_up_a_shortened_log(study):
    expect(study.staff("token"), 200)
    admin, path = Visitor(study.service.url, ADMIN_KEY), f"/studies/{study.id}/audit/verify"
    study.sql(
        FORCE + "DELETE FROM staff_actions WHERE study_id = :study AND action = 'replace_token'; "
        "UPDATE studies SET log_length = log_length - 1 WHERE id = :study"
    )

    assert all("Something does not match" in admin.post(path).text for _ in range(2))
