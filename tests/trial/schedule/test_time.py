import subprocess
import sys
from datetime import UTC, date, datetime, timedelta
from importlib.resources import files

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.trial.errors import Conflict
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.schedule.calendar import Calendar

at = datetime.fromisoformat
SECOND = timedelta(seconds=1)


def runs(protocol, start, hours, step_minutes=15):
    """(when, night, kind) of each update that a ticking clock would set off."""
    found, done = [], None
    for tick in range(hours * 60 // step_minutes):
        now = start + timedelta(minutes=tick * step_minutes)
        if due := protocol.nights.due(start, done, now):
            found.append((now, *due))
            done = due.night
    return found


def test_points_count_from_the_first_morning():
    assert default_protocol().schedule.point_at(3, "evening").index == 6
    assert default_protocol().schedule.point(61) == default_protocol().schedule.point_at(
        31, "morning"
    )


@pytest.mark.parametrize(
    ("day", "opens", "closes"),
    [
        (1, "2027-03-13T05:00Z", "2027-03-14T11:00Z"),
        (2, "2027-03-14T05:00Z", "2027-03-15T10:00Z"),  # 23 hours long
    ],
)
def test_a_day_is_open_from_local_midnight_until_late_hours_after_the_next(day, opens, closes):
    calendar = Calendar(default_protocol().schedule, date(2027, 3, 13), "America/Detroit")
    point = default_protocol().schedule.point_at(day, "evening")

    calendar.check_decision(point, at(opens))
    calendar.check_decision(point, at(closes) - SECOND)
    for now, code in [(at(opens) - SECOND, "too_early"), (at(closes), "too_late")]:
        with pytest.raises(Conflict) as refused:
            calendar.check_decision(point, now)
        assert refused.value.code == code


@pytest.mark.parametrize(
    ("update_time", "start", "expected"),
    [
        ("02:30", "2027-03-12T12:00Z", ["03-13T07:30", "03-14T07:30", "03-15T06:30"]),
        ("01:30", "2027-11-05T12:00Z", ["11-06T05:30", "11-07T05:30", "11-08T06:30"]),
    ],
    ids=["skipped hour", "repeated hour"],
)
def test_a_night_runs_once_across_daylight_saving(update_time, start, expected):
    protocol = check_protocol({"timezone": "America/Detroit", "update_time": update_time})

    assert [f"{now:%m-%dT%H:%M}" for now, *_ in runs(protocol, at(start), 72)] == expected


@given(
    st.sampled_from(
        [
            ("America/Santiago", "2027-04-01"),  # changes at midnight
            ("America/Santiago", "2027-09-02"),
            ("America/St_Johns", "2006-10-26"),  # went back across midnight
            ("Australia/Lord_Howe", "2027-10-01"),  # by half an hour
            ("Europe/London", "2027-03-25"),
            ("Europe/London", "2027-10-28"),
        ]
    ),
    st.sampled_from([23, 0, 1, 2, 3]),
    st.sampled_from([0, 15, 30, 59]),
)
def test_nights_follow_each_other_without_gap_or_repeat(change, hour, minute):
    protocol = check_protocol({"timezone": change[0], "update_time": f"{hour}:{minute:02}"})
    nights = [night for _, night, _ in runs(protocol, at(change[1] + "T12:00Z"), 6 * 24, 30)]

    assert len(nights) >= 5
    assert nights == [nights[0] + timedelta(days=n) for n in range(len(nights))]


@pytest.mark.parametrize("start_hour", [0, 4, 23])
def test_hyperparameters_fall_on_the_nights_dated_a_multiple_of_seven_days_in(start_hour):
    found = runs(default_protocol(), datetime(2027, 1, 1, start_hour, tzinfo=UTC), 30 * 24, 60)

    assert [night.day for _, night, kind in found if kind == "hyperparameters"] == [8, 15, 22, 29]


@pytest.mark.parametrize(
    ("done", "now", "kind"),
    [(None, 7, "posterior"), (None, 20, "hyperparameters"), (7, 10, "hyperparameters"),
     (8, 14, "posterior")],
)  # fmt: skip
def test_one_run_catches_up(done, now, kind):
    last_done = done and date(2027, 1, done)
    due = default_protocol().nights.due(
        at("2027-01-01T00:00Z"),
        last_done,
        datetime(2027, 1, now, 12, tzinfo=UTC),
    )

    assert due == (date(2027, 1, now), kind)


def test_the_hosts_time_zone_rules_are_ignored(tmp_path):
    (tmp_path / "Japan").write_bytes((files("tzdata.zoneinfo") / "UTC").read_bytes())
    program = (
        "from datetime import date, time; from app.trial.schedule.calendar import local_instant; "
        "print(local_instant(date(2027, 1, 4), time(9), 'Japan'))"
    )

    printed = subprocess.check_output(
        [sys.executable, "-c", program], env={"PYTHONTZPATH": str(tmp_path)}, text=True
    )

    assert printed == "2027-01-04 00:00:00+00:00\n"
