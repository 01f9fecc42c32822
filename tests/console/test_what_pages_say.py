"""The console says what is true, and leaves nothing out without a word."""

import re
from datetime import UTC, datetime

import pytest

from app.trial.wording import rounded
from tests.designs import page
from tests.harness import ADMIN_KEY, expect
from tests.sensing import SENSING, decide_all, sensed
from tests.timed import EVENTS, ask_at, live, minute
from tests.visitor import Visitor

P1 = "/participants/p1"


def history_rows(text):
    return text.partition('aria-label="History"')[2].partition("</table>")[0].count("<tr>") - 1


def timeline(text):
    return re.findall(r"<td>(Day \d+, [^<]*)<small>", text)


def test_a_long_history_is_paged_and_loses_no_entry(study):
    expect(study.staff("pause", reason="an adverse event"), 200)
    for _ in range(30):
        expect(study.staff("resume"), 200)
        expect(study.staff("pause"), 200)

    first = page(study, P1)
    second = page(study, P1 + re.search(r'href="([^"#]+)#history">Earlier entries', first)[1])

    assert (history_rows(first), history_rows(second)) == (50, 12)
    assert "an adverse event" in second
    assert "Earlier entries" not in second


def test_a_retraction_of_many_days_is_one_row(service):
    study = service.study(**SENSING, policy="fixed")
    decide_all(study, range(1, 9))
    for index in range(1, 9):
        expect(study.reward(index, 3), 201)
    visitor = Visitor(service.url, service.key("coordinator", study.id))
    form = {"first_day": "2", "last_day": "4", "reason": "a test", "confirmed": "true"}

    expect(study.correct(1, 5), 201)
    visitor.post(f"/studies/{study.id}{P1}/retract", **form)
    expect(study.correct(2, None), 201)

    for text in (page(study, P1), visitor.get(f"/studies/{study.id}{P1}").text):
        assert history_rows(text) == 4
        assert "Retracted 6 rewards<small>from day 2 to day 4<" in text
        assert "reward: from 3 to 5" in text
        assert "reward: from 3 to none" in text


def test_the_timeline_and_its_chart_go_by_time_and_not_by_arrival(service):
    components = {"sit": {"triggered": True}, "walk": {"policy": "fixed"}}
    study = service.study(**SENSING, components=components)
    expect(study.set_clock(minute(60)), 200)
    expect(study.decide(1, sensed(), component="walk"), 201)
    expect(study.set_clock(minute(780)), 200)
    for number, available in ((770, True), (30, True), (120, True), (90, False)):
        expect(ask_at(study, minute(number), available=available), 201)
    study.sql(
        "SET LOCAL session_replication_role = replica; UPDATE decisions SET probability = "
        "date_part('hour', at AT TIME ZONE 'UTC') / 24 WHERE study_id = :study AND index > 2"
    )

    assert timeline(page(study, P1)) == [
        "Day 1, event (point 3) at 20:50, sit",
        "Day 1, evening, walk",
        "Day 1, event (point 5) at 10:00, sit",
        "Day 1, event (point 6) at 09:30, sit",
        "Day 1, morning, walk",
        "Day 1, event (point 4) at 08:30, sit",
    ]
    dots = re.findall(r'cx="([\d.]+)" cy="([\d.]+)"', page(study, P1 + "?component=sit"))
    heights = [-float(y) for _, y in sorted(dots, key=lambda dot: float(dot[0]))]
    assert len(heights) == 3
    assert heights == sorted(heights)


def test_the_timelines_pages_hold_each_point_once(service):
    study = service.study(**SENSING, policy="fixed", days=70)
    expect(study.set_clock(minute(0, day=65)), 200)

    first = page(study, P1)
    link = re.search(r'href="([^"#]+)#timeline">Earlier points', first)[1].replace("&amp;", "&")

    assert timeline(first) + timeline(page(study, P1 + link)) == [
        f"Day {day}, {time}" for day in range(65, 0, -1) for time in ("evening", "morning")
    ]


def test_why_does_not_call_a_cancelled_decision_a_message(service):
    study = service.study(**SENSING, ahead_days=2, policy="fixed", fixed_probability=0.9)
    expect(study.decide(1, sensed()), 201)
    ahead = expect(study.post(P1 + "/decisions/ahead", {"days": 2}), 201)["decisions"]
    index = max(decision["index"] for decision in ahead if decision["action"])
    assert "Why a message?" in page(study, f"{P1}/decisions/{index}")

    expect(study.staff("pause"), 200)

    why = page(study, f"{P1}/decisions/{index}")
    assert "<h1>Why was it cancelled?" in why
    assert "the draw does not count" in why
    assert "a message was assigned" not in why


def test_the_list_of_studies_gives_the_start_in_the_studys_zone(service):
    start = datetime(2027, 1, 3, 15, tzinfo=UTC)
    study = service.study(starts_at=start, timezone="Asia/Tokyo")

    listed = Visitor(service.url, service.key("coordinator", study.id)).get("/studies").text

    assert "<td>2027-01-04</td>" in listed


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (-1634.2, "-1634"),
        (999.7, "1000"),
        (2.5e7, "25000000"),
        (1.234e-5, "0.0000123"),
        (-0.0, "0"),
    ],
)
def test_a_number_is_rounded_without_an_exponent(value, written):
    assert rounded(value) == written


@pytest.mark.parametrize("size", [1e6, 0.05])
def test_no_page_writes_a_number_with_an_exponent(start_service, size):
    service = start_service(tick_seconds=3_600)
    keys = {name: value for name, value in EVENTS.items() if name not in ("baseline", "advantage")}
    keys |= {"reward": {"min": -size, "max": size}, "preset": "recommended-2"}
    study = service.study(**keys, study_id="s")
    expect(study.reward(live(study, minute(0))["index"], -0.4 * size), 201)
    expect(study.post("/monitoring", {"message_rate_chance": 1e-7}), 200)

    pages = Visitor(service.url, ADMIN_KEY).crawl() | {"report": page(study, "/report", closed="1")}

    for address, text in pages.items():
        words = re.sub(r"<(textarea|pre|code).*?</\1>|<[^>]*>", " ", text, flags=re.DOTALL)
        assert re.findall(r".{0,40}\de[+-]\d\d", words) == [], address
