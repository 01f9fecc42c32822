"""A night with nothing new reads no reward."""

from sqlalchemy import text

from tests.harness import expect, report
from tests.messy import assert_verifies


def test_an_update_reads_the_records_only_when_something_came_in(start_service):
    study = start_service().study()
    study.enrol("p2")
    study.play([2, 3, 1])
    study.play([2, 3], first=3, who="p2")

    def learned():
        return study.update("hyperparameters")["policy_version"] is not None

    assert learned()
    with study.service.engine.begin() as db:
        # An update claims rewards as it reads them, so one that read any would wait here.
        db.execute(text("LOCK TABLE reward_uses IN SHARE MODE"))
        study.go_to(17)  # a night with a fit
        assert not learned()
    for change in (
        lambda: expect(study.correct(1, 0.5), 201),
        lambda: expect(study.send(4, report(3)), 201),
    ):
        change()
        assert (learned(), learned()) == (True, False)
    for change, rewards in (("exclude", 3), ("include", 4)):
        study.staff(change, "p2")
        study.settle()
        assert study.get("/policies/latest")["rewards_used"] == rewards
    expect(study.change("close"), 200)
    jobs = study.count("jobs")
    study.go_to(41)
    assert study.count("jobs") == jobs
    assert_verifies(study)
