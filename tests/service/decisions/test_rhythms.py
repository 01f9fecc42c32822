"""Components that exist only in some arms or on some days, and shares by an attribute."""

import json
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.trial.protocol.new import check_protocol
from app.trial.schedule.points import A_MONDAY, WEEKDAYS
from tests.commands import rebandit
from tests.designs import SITE, ask, on_day
from tests.harness import expect
from tests.messy import assert_verifies
from tests.sensing import SENSING
from tests.statuses import disagreements, statuses
from tests.timed import incidents

WEEKLY_CONTROL = SENSING | {
    "send": "always",
    "arms": {"texts": {}, "control": {"share": 0}},
    "components": {
        "walk": {"times_of_day": ["morning"], "only_in": ["texts"]},
        "mood": {
            "times_of_day": ["evening"],
            "only_in": ["control"],
            "every_days": 7,
            "first_day": 2,
        },
    },
}


@given(
    st.sets(st.sampled_from(WEEKDAYS), min_size=1),
    st.integers(1, 6),
    st.integers(1, 9),
    st.integers(0, 6),
)
def test_points_are_counted_and_reached_as_a_calendar_would(weekdays, every, first, shift):
    keys = {"days": 90, "weekdays": sorted(weekdays), "every_days": every, "first_day": first}
    schedule, start = check_protocol(keys).schedule, A_MONDAY + timedelta(shift)
    days = [day for day in range(first, 91, every) if WEEKDAYS[(shift + day - 1) % 7] in weekdays]
    indices = [2 * day - before for day in days for before in (1, 0)]

    assert list(schedule.scheduled(range(1, 181), start)) == indices
    assert [schedule.count(index, start) for index in indices] == [*range(1, len(indices) + 1)]
    assert all(
        later - index <= schedule.span(3)
        for index, later in zip(indices, indices[3:], strict=False)
    )


def test_each_arm_has_only_its_own_points_and_their_gaps_are_no_silence(service):
    study = service.study(**WEEKLY_CONTROL)
    study.enrol("control", arm="control")

    for day in range(1, 11):
        on_day(study, day)
        expect(ask(study, day, "morning", reward=day % 9), 201)
        if day in (2, 9):
            assert expect(ask(study, day, "evening", reward=5, who="control"), 201)["action"] == 1
    strays = ask(study, 10, "evening"), ask(study, 10, "evening", who="control")

    assert [expect(stray, 201)["unavailable_reason"] for stray in strays] == ["not_scheduled"] * 2
    rows = [row for row in study.export() if row["participant_id"] == "control"]
    assert [(row["day"], row["step"], row["reward"]) for row in rows[:2]] == [
        ("2", "1", "5.0"),
        ("9", "2", ""),
    ]
    assert "missed" not in {row["status"] for row in study.export()}
    assert disagreements(*statuses(service.engine, study.id)) == {}
    assert incidents(study) == []
    assert_verifies(study)


def test_an_outcome_is_awaited_until_the_components_next_day(service):
    study = service.study(**SENSING, every_days=10, weekdays=WEEKDAYS[:5], days=60)
    on_day(study, 1)
    for time_of_day in ("morning", "evening"):
        expect(ask(study, 1, time_of_day), 201)
    on_day(study, 21)  # a Sunday

    dates = study.sql("SELECT day, outcome_date - date FROM audit.points WHERE study_id = :study")

    assert sorted(dates) == [(1, 0), (1, 10), (11, 0), (11, 20)]


def test_only_after_finds_a_leader_of_weeks_ago(service):
    components = {
        "goal": {"times_of_day": ["morning"], "every_days": 20},
        "tip": {"times_of_day": ["evening"], "only_after": "goal"},
    }
    study = service.study(**SENSING, send="always", components=components)
    expect(ask(study, 1, "morning"), 201)

    on_day(study, 19)

    assert expect(ask(study, 19, "evening"), 201)["action"] == 1
    assert_verifies(study)


def test_only_an_arms_own_points_are_decided_ahead(service):
    study = service.study(**WEEKLY_CONTROL, ahead_days=7)
    study.enrol("control", arm="control")
    body = {"days": 7, "state": {"steps": 1}}

    held = expect(study.post("/participants/control/decisions/ahead", body), 201)["decisions"]

    assert [(decision["day"], decision["component"]) for decision in held] == [(2, "mood")]


def test_shares_follow_an_attribute_and_levels_are_compared_within_it(service, tmp_path):
    theme = {
        "shares": {"plan": 1, "social": 1, "fun": 2},
        "shares_by": {"site": {"south": {"plan": 3, "social": 1}}},
    }
    state = SENSING["state"] | SITE
    study = service.study(**SENSING | {"state": state}, send="always", factors={"theme": theme})
    sites = {f"e{number}": ("north", "south")[number % 2] for number in range(12)}
    for who, site in sites.items():
        study.enrol(who, attributes={"site": site})
    for index in range(1, 11):
        study.go_to(index)
        for number, (who, site) in enumerate(sites.items()):
            expect(study.decide(index, {"state": {"steps": 0}}, who), 201)
            reward = 6 * (site == "south") + (number * index % 5) / 10
            expect(study.reward(index, reward, who), 201)
    path = tmp_path / "export.csv"
    path.write_bytes(service.http.get(f"{study.path}/export.csv").content)

    found = json.loads(rebandit("analyze", path, "--factor", "theme", "--json").stdout)

    north, south = (
        study.trace(1, who)["factors"]["theme"]["probabilities"] for who in ("e0", "e1")
    )
    assert north == {"plan": 0.25, "social": 0.25, "fun": 0.5}
    assert south == {"plan": 0.75, "social": 0.25}
    assert [effect["estimate"] for effect in found["effects"]] == pytest.approx([0, 0], abs=0.2)
    assert_verifies(study)
