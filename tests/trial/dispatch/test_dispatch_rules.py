"""A dispatched point's moment, its text, and what a reply means."""

from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from app.trial.dispatch import questions, segments
from app.trial.dispatch.listing import Wording
from app.trial.dispatch.replies import answer_in, keyword_of
from app.trial.dispatch.texts import choose_text, render
from app.trial.dispatch.times import moment_of
from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.new import check_protocol
from app.trial.schedule.calendar import Calendar
from app.trial.states.design import Range
from tests.bilingual import BILINGUAL

BEFORE_SPRING = date(2027, 3, 12)  # on the third day, Detroit's clocks skip from 02:00 to 03:00


def moments(times, who="p", own=None, start=BEFORE_SPRING, **keys):
    protocol = check_protocol(BILINGUAL | {"question": None, "dispatch": {"times": times}} | keys)
    schedule = protocol.schedule
    calendar = Calendar(schedule, start, "America/Detroit", notification_times=own)
    points = map(schedule.point, range(1, schedule.last_index + 1))
    return [
        moment_of("seed", who, point, calendar, protocol.keys_for(None, point.component))
        for point in points
    ]


def test_a_fixed_time_follows_the_clocks_and_a_participants_own_comes_first():
    found = moments({"morning": time(9), "evening": "18:00-20:00"}, own={"evening": "21:15"})

    assert [moment.isoformat() for moment in found[2:6]] == [
        "2027-03-13T09:00:00-05:00",
        "2027-03-13T21:15:00-05:00",
        "2027-03-14T09:00:00-04:00",
        "2027-03-14T21:15:00-04:00",
    ]


def test_each_minute_of_a_window_or_a_list_is_as_likely_and_the_draw_is_seeded():
    times = {"morning": "08:30, 09:00-09:03", "evening": "18:00"}

    found = moments(times, days=600)

    counts = Counter(f"{moment:%H:%M}" for moment in found[::2])
    assert counts.keys() == {"08:30", "09:00", "09:01", "09:02"}
    assert all(115 < count < 185 for count in counts.values())
    assert found == moments(times, days=600) != moments(times, who="q", days=600)


def test_a_time_after_midnight_lies_on_the_next_date():
    found = moments({"morning": "09:00", "evening": "00:30"}, day_starts_at="04:00")

    assert found[1].isoformat() == "2027-03-13T00:30:00-05:00"


def test_components_that_share_a_time_of_day_share_its_draw():
    found = moments(BILINGUAL["dispatch"]["times"], components={"a": {}, "b": {}})

    assert found[::2] == found[1::2]


@pytest.mark.parametrize("start", [BEFORE_SPRING, date(2027, 11, 5)])
@pytest.mark.parametrize(
    ("day_starts_at", "morning", "evening"),
    [("00:00", "02:30", "03:00"), ("02:30", "03:00", "02:15"), ("03:00", "01:30", "02:30")],
)
def test_points_keep_their_order_when_the_clocks_change(start, day_starts_at, morning, evening):
    times = {"morning": morning, "evening": evening}

    found = moments(times, start=start, day_starts_at=day_starts_at)

    assert all(earlier <= later for earlier, later in pairwise(found))


def chosen_texts(protocol, count, used=(), who="p", **attributes):
    used = list(used)
    for index in range(1, count + 1):
        point = protocol.schedule.point(index)
        used.append(choose_text(protocol, "seed", who, point, {}, attributes, used))
    return used[-count:]


def test_no_text_repeats_until_all_were_used_and_none_comes_twice_running():
    protocol = check_protocol(BILINGUAL | {"texts": {name: {"text": name} for name in "abcd"}})

    by_person = [chosen_texts(protocol, 40, who=f"p{number}") for number in range(20)]

    for used in by_person:
        assert all(set(used[first : first + 4]) == set("abcd") for first in range(0, 40, 4))
        assert all(one != other for one, other in pairwise(used))
    assert {used[0] for used in by_person} == set("abcd")


def test_a_new_text_takes_its_turn_and_no_more():
    protocol = check_protocol(BILINGUAL | {"texts": {name: {"text": name} for name in "abc"}})

    first, *others = chosen_texts(protocol, 4, used=["a", "b", "gone"] * 5)

    assert (first, set(others)) == ("c", set("abc"))


def test_the_text_and_the_question_follow_the_language_or_its_default():
    protocol = check_protocol(BILINGUAL)

    assert chosen_texts(protocol, 2, language="es") == ["paseo"] * 2
    assert chosen_texts(protocol, 2) == ["walk"] * 2
    assert questions.wording(protocol, protocol.question, {"language": "es"}).startswith("¿Caminó")
    assert questions.wording(protocol, protocol.question, {}).startswith("Did you")


@pytest.mark.parametrize(
    ("template", "without_a_name"),
    [
        ("Time for a walk, {name}?", "Time for a walk?"),
        ("Hi {name}, it is time.", "Hi, it is time."),
        ("{name}, it is time.", "It is time."),
        ("Good. {name}: go on", "Good. Go on"),
        ("Well done, {name}, go on", "Well done, go on"),
        ("¡{name}, vamos!", "¡Vamos!"),
        ("No name. at all", "No name. at all"),
    ],
)
def test_a_text_reads_well_without_a_name_and_a_name_stays_text(template, without_a_name):
    name = r"{name.__class__} \1 %s {name}"

    assert render(template, None) == without_a_name
    assert render(template, name) == name.join(template.split("{name}"))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("a" * 160, 1), ("a" * 161, 2), ("a" * 306, 2), ("a" * 307, 3), ("€" * 80, 1),
        ("€" * 81, 2), ("€" * 153, 3), ("’" * 70, 1), ("a" * 70 + "’", 2), ("🙂" * 35, 1),
        ("🙂" * 67, 3),
    ],
)  # fmt: skip
def test_segments_are_counted_as_a_network_would(text, count):
    assert segments.count(text) == count


def test_the_review_knows_which_name_would_add_a_segment():
    assert Wording("a", "", "x" * 150 + "{name}").longest_name == 10
    assert Wording("a", "", "Hi {name}").longest_name is None


@pytest.mark.parametrize(
    ("reply", "keyword"),
    [
        (" stop\n", "opt_out"), ("Stop.", "opt_out"), ("opt-out", "opt_out"), ("Yes", "opt_in"),
        ("START", "opt_in"), ("help", "help"), ("Stop please", None), ("", None), ("1", None),
    ],
)  # fmt: skip
def test_a_keyword_is_the_whole_reply(reply, keyword):
    assert keyword_of(reply) == keyword


@pytest.mark.parametrize(
    ("reply", "worded", "number"),
    [
        (" 1\n", 1, 1), ("١", 1, 1), ("\u200f1", 1, 1), ("12", 2, 12), ("1 2", None, None),
        ("NOT  yet", 0, None), ("SI\u0301", 1, None), ("7.5", None, 7.5), ("7,5", None, None),
        ("5.000", None, None), ("0.125", None, 0.125), ("-1", None, None), ("101", None, None),
        ("1 or 2", None, None), ("1e1", None, None), ("nan", None, None), ("1²", None, None),
        ("1. 5", None, None), ("", None, None), ("Si", 1, None), ("¡Sí!", 1, None), ("1.", 1, 1),
        ("“Not yet.”", 0, None), ("1.5", None, 1.5), (".1", None, 0.1), (",1", None, None),
        ("1?", None, None), ("¿sí", None, None), ("1?!", None, None), ("5.000.", None, None),
    ],
)  # fmt: skip
def test_an_answer_is_read_in_any_case_or_spacing_and_never_guessed(reply, worded, number):
    limits = Range(min=0, max=100)
    answers = {"1": 1, "12": 2, "not yet": 0, "sí": 1}

    assert answer_in(Question(text="Well?", answers=answers), reply, limits) == worded
    assert answer_in(Question(text="Well?", number=True), reply, limits) == number


def test_a_question_is_open_for_real_minutes_when_the_clocks_change():
    moment = datetime(2027, 3, 14, 1, tzinfo=ZoneInfo("America/Detroit"))

    asked_at, closes_at = questions.window(check_protocol(BILINGUAL).question, moment)

    assert asked_at == datetime(2027, 3, 14, 8, tzinfo=UTC)
    assert closes_at - asked_at == timedelta(hours=3)
