"""The stored instants at which days begin and end, which SQL uses in place of time zones."""

import zoneinfo
from datetime import UTC, date, datetime, time, timedelta
from importlib.resources import files

import pytest

from app.service.participants.local_days import refresh_local_days
from app.trial.schedule.local_days import LocalMonth, ParticipantDates
from tests.harness import START, expect
from tests.messy import mismatches

ZONE = "Europe/Berlin"
SHIFT = "UPDATE local_days SET begins = begins + :by, ends = ends + :by"


@pytest.fixture
def study(start_service):
    """In a database of its own, since studies share their local days."""
    service = start_service(live_time=lambda: START, tick_seconds=3_600)
    return service.study(timezone=ZONE, days=5)


def found_by_verify(study):
    found = mismatches(study.service.runtime.database_url, study.id)
    return [(mismatch.field, mismatch.detail) for mismatch in found]


def test_a_month_has_days_that_meet_and_a_short_one_when_the_clocks_go_forward():
    days = LocalMonth("Europe/Berlin", time(4), date(2027, 3, 1)).days()

    assert days[0].begins == datetime(2027, 3, 1, 3, tzinfo=UTC)
    assert [day.ends for day in days[:-1]] == [day.begins for day in days[1:]]
    short = [day.date for day in days if day.ends - day.begins != timedelta(days=1)]
    assert (len(days), short) == (31, [date(2027, 3, 27)])


def test_the_months_reach_past_both_ends_of_the_trial_and_to_the_end_of_a_pause():
    months = ParticipantDates("UTC", date(2027, 1, 1), date(2027, 6, 15)).months(30, time())

    firsts = sorted(f"{month.first:%Y-%m}" for month in months)
    assert firsts == ["2026-12", "2027-01", "2027-02", "2027-06"]


def test_every_change_adds_the_days_that_it_needs(study):
    expect(study.staff("amend", timezone="Asia/Tokyo"), 200)
    expect(study.staff("amend", start_date="2027-04-01"), 200)
    assert found_by_verify(study) == []
    expect(study.staff("pause", until="2027-11-15"), 200)
    assert found_by_verify(study) == []
    expect(study.amend(days=90, day_starts_at="04:00"), 201)
    assert found_by_verify(study) == []


def test_days_go_by_the_services_zone_data_whatever_postgresql_has(
    study, tmp_path, monkeypatch, request
):
    (tmp_path / "Mars").mkdir()
    (tmp_path / "Mars/Olympus").write_bytes((files("tzdata") / "zoneinfo/Asia/Tokyo").read_bytes())
    zoneinfo.reset_tzpath([tmp_path])
    request.addfinalizer(lambda: zoneinfo.reset_tzpath([]))
    monkeypatch.setattr("app.trial.schedule.zones.known_zones", lambda: {"Mars/Olympus"})
    study.enrol("martian", timezone="Mars/Olympus")

    expect(study.set_clock("2027-01-04T15:00:00Z"), 200)  # midnight there

    days = [row["day"] for row in study.export() if row["participant_id"] == "martian"]
    assert days == ["1", "1", "2", "2"]


def test_verify_names_a_missing_day_and_a_worker_that_starts_adds_it(study):
    study.sql("DELETE FROM local_days WHERE date = '2027-01-05'")

    assert found_by_verify(study) == [
        (f"local days of 2027-01 in {ZONE}", "1 missing; starting the service adds them")
    ]
    refresh_local_days(study.service.runtime)
    assert found_by_verify(study) == []


def test_verify_names_a_day_at_the_wrong_time(study):
    study.sql(f"{SHIFT} WHERE date = '2027-01-05'", by=timedelta(hours=2))

    assert found_by_verify(study) == [
        (f"local days of 2027-01 in {ZONE}", "1 at the wrong time, from 2027-01-05 on")
    ]


def test_new_zone_rules_move_the_days_to_come_and_leave_the_past(study):
    study.sql(SHIFT, by=timedelta(hours=1))  # as if older rules had been stored

    refresh_local_days(study.service.runtime)

    ends = dict(map(tuple, study.sql("SELECT date, ends FROM local_days")))
    right = {day.date: day.ends for day in LocalMonth(ZONE, time(), date(2027, 1, 1)).days()}
    assert [day.day for day in right if ends[day] != right[day]] == [1, 2, 3]
    assert found_by_verify(study) == []
