from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from app.trial.schedule.series import Series, Span, Stay, instants_of

ZONES = st.sampled_from(
    ["Europe/Oslo", "America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"]
)
# Days on which one of those zones changes its clocks.
DAYS = st.sampled_from([(3, 28), (10, 31), (3, 14), (11, 7), (4, 3), (10, 2)])


def on_the_clock(instant, zone):
    return datetime.fromtimestamp(instant, ZoneInfo(zone)).replace(tzinfo=UTC).timestamp()


@given(ZONES, ZONES, DAYS, st.integers(-96, 192))
def test_a_local_time_has_one_instant_exactly_if_the_clock_showed_it_once(old, new, day, quarter):
    midnight = datetime(2027, *day, tzinfo=UTC).timestamp()
    move = midnight + 900 * quarter
    instants = midnight + 900.0 * np.arange(-300, 400)
    shown = np.array([on_the_clock(at, old if at < move else new) for at in instants])
    asked = midnight + 900.0 * np.arange(-96, 192)

    span = instants_of(asked, [Stay(old, until=move), Stay(new, since=move)])

    for local, earliest, latest in zip(asked, *span, strict=True):
        true = instants[shown == local]
        assert all(earliest <= instant <= latest for instant in true)
        if len(true) != 1:
            assert earliest < latest
        elif old == new:
            assert earliest == latest


@given(st.lists(st.integers(0, 40)), st.integers(0, 40), st.integers(1, 20))
def test_a_windows_sum_counts_each_time_once_in_any_order(times, start, length):
    instants = np.array(times, dtype=float)

    series = Series(Span(instants, instants), instants / 10)

    tenths = sum(time for time in set(times) if start <= time < start + length)
    assert series.total(series.within(start, start + length)) == tenths / 10
    assert (series.repeats, len(series.conflicts)) == (len(times) - len(set(times)), 0)
