"""What `audit.points` says at the edges of days, where the service must say the same."""

from contextlib import contextmanager
from datetime import UTC, datetime

from tests.commands import rebandit
from tests.harness import Study, expect, refusal, running_service
from tests.sensing import SENSING, sensed
from tests.statuses import statuses
from tests.timed import ask_at, minute

WITH_EVENTS = SENSING | {"components": {"walk": {}, "sit": {"triggered": True, "policy": "fixed"}}}
ONE_DAY = {"days": 1, "state": {"steps": 0.5}}


def listed(study):
    """The statuses in order, on which the view and the function must agree."""
    viewed, defined = statuses(study.service.engine, study.id)
    assert viewed == defined
    return [viewed[key] for key in sorted(viewed)]


@contextmanager
def after_a_loss(study, empty_database, tmp_path, restored_at):
    """The study, backed up now and restored at that time on its clock."""
    rebandit("db", "backup", tmp_path / "dump", database_url=study.service.runtime.database_url)
    options = "--after-loss", "--rehearsal-clock", restored_at
    rebandit("db", "restore", tmp_path / "dump", *options, database_url=empty_database)
    with running_service(empty_database) as service:
        yield Study(service, study.id)


def test_a_missed_point_stays_missed_after_a_move_westwards(service):
    study = service.study(**SENSING, late_hours=0, timezone="Pacific/Kiritimati")
    expect(study.set_clock("2027-01-04T10:30:00Z"), 200)
    assert listed(study) == ["missed"] * 2 + ["pending"] * 2

    expect(study.staff("amend", timezone="Pacific/Pago_Pago"), 200)  # where day 1 has not begun

    assert listed(study) == ["missed"] * 2
    expect(study.set_clock("2027-01-04T20:00:00Z"), 200)
    refusal(study.decide(1, sensed()), 409, "too_late")
    assert listed(study) == ["missed"] * 2


def test_a_missed_point_stays_missed_when_days_are_amended_to_close_later(service):
    study = service.study(**SENSING, late_hours=0)
    expect(study.set_clock("2027-01-05T01:00:00Z"), 200)

    expect(study.amend(late_hours=6), 201)

    refusal(study.decide(2, sensed()), 409, "too_late")
    assert listed(study) == ["missed"] * 2 + ["pending"] * 2
    expect(study.set_clock("2027-01-06T01:00:00Z"), 200)
    assert listed(study) == ["missed"] * 2 + ["pending"] * 4


def test_a_phone_in_another_zone_cannot_have_a_missed_point_randomised(service):
    study = service.study(**SENSING, late_hours=0)
    expect(study.set_clock("2027-01-05T02:00:00Z"), 200)

    asked = ask_at(study, "2027-01-04T18:00:00-08:00", time_of_day="evening")

    refusal(asked, 409, "too_late")
    assert listed(study)[:2] == ["missed"] * 2


def test_a_day_closes_by_the_services_zone_rules_as_the_clocks_change(service):
    starts_at = datetime(2027, 3, 14, 12, tzinfo=UTC)
    study = service.study(**SENSING, late_hours=0, timezone="America/New_York", starts_at=starts_at)

    expect(study.set_clock("2027-03-15T03:59:59Z"), 200)
    assert expect(study.decide(1, sensed()), 201)["available"]
    assert listed(study) == ["decided", "pending"]
    expect(study.set_clock("2027-03-15T04:00:00Z"), 200)
    refusal(study.decide(2, sensed()), 409, "too_late")
    assert listed(study) == ["decided", "missed", "pending", "pending"]


def test_days_that_ended_during_a_closing_or_a_withdrawal_were_not_missed(service):
    study = service.study(**SENSING, late_hours=0)
    expect(study.staff("withdraw"), 200)
    expect(study.set_clock(minute(0, day=2)), 200)
    expect(study.staff("reinstate"), 200)
    expect(study.set_clock(minute(0, day=3)), 200)
    before = ["withdrawn"] * 2 + ["missed"] * 2

    expect(study.change("close"), 200)
    study.sql("UPDATE studies SET simulated_now = :now WHERE id = :study", now=minute(0, day=4))
    assert listed(study) == before + ["closed"] * 2
    expect(study.change("reopen"), 200)
    assert listed(study) == before + ["closed"] * 2 + ["pending"] * 2


def test_no_view_applies_postgresqls_own_zone_rules(service):
    converting = service.sql(r"""
        SELECT viewname FROM pg_views
        WHERE schemaname = 'audit' AND definition ~* 'AT TIME ZONE (?!''UTC'')|\mtimezone\('
    """)

    assert converting == []


def test_an_unconfirmed_point_has_the_time_to_which_it_has_moved(service):
    study = service.study(**SENSING, ahead_days=1)
    expect(study.staff("amend", notification_times={"morning": "09:00", "evening": "20:00"}), 200)
    expect(study.post("/participants/p1/decisions/ahead", ONE_DAY), 201)

    expect(study.staff("amend", timezone="America/New_York"), 200)

    times = [row["at"] for row in study.export()]
    assert times == ["2027-01-04T09:00:00-05:00", "2027-01-04T20:00:00-05:00"]
    assert listed(study) == ["unconfirmed"] * 2


def test_lost_days_are_those_of_every_zone_and_start_of_the_day_since(
    start_service, empty_database, tmp_path
):
    original = start_service().study(**SENSING, late_hours=0)
    with after_a_loss(original, empty_database, tmp_path, "2027-01-05T01:00:00Z") as study:
        assert listed(study) == ["lost"] * 4

        expect(study.staff("amend", timezone="America/Los_Angeles"), 200)
        expect(study.amend(day_starts_at="04:00"), 201)
        expect(study.set_clock("2027-01-05T20:00:00Z"), 200)

        assert listed(study) == ["lost"] * 4
        assert expect(study.decide(3, sensed()), 201)["unavailable_reason"] == "lost"
        expect(study.set_clock("2027-01-06T20:00:00Z"), 200)
        assert listed(study) == ["lost"] * 4 + ["pending"] * 2


def test_events_are_lost_only_up_to_the_restore(start_service, empty_database, tmp_path):
    original = start_service().study(**WITH_EVENTS, ahead_days=2)
    with after_a_loss(original, empty_database, tmp_path, minute(60).isoformat()) as study:
        expect(study.set_clock(minute(0, day=2)), 200)
        for day in (1, 2):
            expect(ask_at(study, minute(0, day), route="reports"), 201)

        assert listed(study) == ["lost"] * 5 + ["reported"]
