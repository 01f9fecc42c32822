"""Defaults, clipping, computed states, warm-up, limits, update periods and kinds of message."""

import hmac
import math
from datetime import timedelta
from types import SimpleNamespace

import pytest

from tests.designs import page
from tests.harness import SEED, expect, refusal, report
from tests.messy import assert_verifies
from tests.sensing import PRIOR, SENSING, decide_all, sensed
from tests.walking import example

ALWAYS = {"policy": "fixed", "fixed_probability": 1}
AGE = {"state": SENSING["state"] | {"age": {"from": "attribute", "min": 18, "max": 90}}}


def why(study, index):
    return page(study, f"/participants/p1/decisions/{index}")


@pytest.mark.parametrize("body", [{}, {"report": {"state": None}}, {"report": sensed(steps=None)}])
def test_an_unavailable_point_needs_no_state(service, body):
    study = service.study(**SENSING)
    body = {"day": 1, "time_of_day": "morning", **body}
    refused = study.post("/participants/p1/decisions", body)
    assert "needs steps" in refusal(refused, 422, "invalid_input")

    answer = expect(study.post("/participants/p1/decisions", body | {"available": False}), 201)

    assert (answer["state"], answer["action"]) == ({}, 0)
    expect(study.decide(2, sensed(3)), 201)
    assert [study.export()[0][name] for name in ("steps", "reward")] == ["", "3.0"]
    assert "Steps was not known" in why(study, 1)
    assert_verifies(study)


@pytest.fixture(scope="module")
def clipping(service):
    """Point 1 has no state. Point 2's state, and both rewards, are out of range."""
    state = {"steps": {"min": 0, "max": 1, "default": 0.25}}
    study = service.study(**SENSING | {"state": state, "out_of_range": "clip"})
    defaulted = expect(study.decide(1, {}), 201)
    clipped = expect(study.decide(2, sensed(12.5, steps=-3.4e38)), 201)
    late = expect(study.reward(2, -1), 201)
    return SimpleNamespace(study=study, defaulted=defaulted, clipped=clipped, late=late)


def test_a_missing_state_gets_its_default(clipping):
    assert clipping.defaulted["state"] == {"steps": 0.25}


def test_a_value_out_of_range_is_clipped_with_a_note(clipping):
    clipped, late = clipping.clipped, clipping.late

    assert (clipped["state"], len(clipped["notes"])) == ({"steps": 0}, 2)
    assert (late["reward"], late["reward_sent"], len(late["notes"])) == (0, -1, 1)


def test_a_repeat_is_compared_with_what_was_sent_before_clipping(clipping):
    study, clipped = clipping.study, clipping.clipped

    assert expect(study.decide(2, sensed(12.5, steps=-3.4e38)), 200) == clipped
    refusal(study.decide(2, sensed(13, steps=-3.4e38)), 409, "conflicting_report")
    expect(study.reward(2, -1), 200)
    assert_verifies(study)


def test_the_export_has_the_value_used_beside_the_value_sent(clipping):
    study = clipping.study
    columns = ("steps", "steps_sent", "reward", "reward_sent")

    assert [[row[name] and float(row[name]) for name in columns] for row in study.export()] == [
        [0.25, "", 9, 12.5],
        [0, -3.4e38, 0, -1],
    ]


def test_a_default_or_a_clipped_value_is_explained(clipping):
    study = clipping.study

    assert "default was used" in why(study, 1)
    assert "clipped from 12.5" in why(study, 1)
    assert "so it was clipped" in why(study, 2)


def test_numbers_are_taken_as_other_json_libraries_write_them(service):
    study = service.study(days=30.0, hyperparameter_every_days=7.0, max_messages_per_day=2.0)
    path = "/participants/p1/decisions"
    body = {"day": 1.0, "time_of_day": "morning", "report": report(cannabis_use=14)}

    answer = expect(study.post(path, body), 201)

    assert (answer["day"], answer["notes"]) == (1, [])
    for same in ([14], [14.0], 14.0):
        assert expect(study.decide(1, report(cannabis_use=same)), 200) == answer
    assert "day" in refusal(study.post(path, body | {"day": 1.5}), 422, "invalid_input")
    assert "send false" in expect(study.decide(2, report(cannabis_use=0)), 201)["notes"][0]
    assert "cannabis: yes" in why(study, 2)
    expect(study.post("/monitoring", {"failed_delivery_count": 3.0}), 200)
    assert_verifies(study)


@pytest.mark.parametrize("flags", [[0] * 12, [0, 1, 0, 0], [False, True, False], [1.0, 1.0]])
def test_flags_for_each_hour_are_told_that_hours_are_expected(study, flags):
    refused = study.decide(1, report(cannabis_use=flags))

    assert "hours are expected" in refusal(refused, 422, "invalid_input")


@pytest.fixture(scope="module")
def computed(service):
    """A study with every kind of computed state, and its answers on day 1 and on a Saturday."""
    state = {
        "steps": {"min": 0, "max": 1},
        "day": {"from": "day", "scale": 42},
        "fading": {"from": "day", "half_life": 2},
        "weekend": {"from": "weekend"},
        "late": {"from": "time_of_day", "is": "evening"},
        "rewards": {"from": "reward", "window": 3, "decay": 0.5, "scale": 9, "default": 0.125},
        "messages": {"from": "action", "window": 3, "decay": 0.5},
        "age": {"from": "attribute", "min": 18, "max": 90},
    }
    baseline = dict.fromkeys(state, PRIOR)
    study = service.study(
        **SENSING | ALWAYS | {"state": state, "baseline": baseline}, attributes={"age": 41}
    )
    (first,) = decide_all(study, [1])
    decide_all(study, [7, 9, 11])
    for index, value in ((7, 9), (9, 6), (11, 3)):
        expect(study.reward(index, value), 201)
    (saturday,) = decide_all(study, [12])
    return SimpleNamespace(study=study, first=first, saturday=saturday)


def test_each_computed_state_is_as_the_contract_defines_it(computed):
    first, saturday = computed.first, computed.saturday

    assert list(first["state"].values()) == [0.5, 0, 1, 0, 0, 0.125, 0, 41]
    assert saturday["state"] == pytest.approx(
        {
            "steps": 0.5,
            "day": 5 / 42,
            "fading": 0.5**2.5,
            "weekend": 1,
            "late": 1,
            "rewards": (3 + 0.25 * 6) / 1.25 / 9,
            "messages": 1.25 / 1.75,
            "age": 41,
        }
    )


def test_computed_states_are_stored_as_they_were_answered(computed):
    study, saturday = computed.study, computed.saturday

    assert study.trace(12)["features"][:8] == list(saturday["state"].values())
    assert float(study.export()[11]["rewards"]) == saturday["state"]["rewards"]
    assert_verifies(study)


def test_computed_states_are_explained(computed):
    study = computed.study

    assert "Fading is 1 on day 1, halving every 2 days" in why(study, 12)
    for path in ("/protocol", "/export"):
        assert "1 on a Saturday or Sunday" in page(study, path)


def test_a_phone_cannot_send_a_computed_state(computed):
    study = computed.study

    refused = study.decide(12, {"state": {"steps": 0.5, "weekend": 1}})

    assert "the service computes" in refusal(refused, 422, "invalid_input")
    assert_verifies(study)


def test_a_computed_states_formula_cannot_be_amended(computed):
    study = computed.study

    assert "formulas" in refusal(study.amend(state={"day": {"scale": 7}}), 422, "invalid_input")
    assert_verifies(study)


def test_the_miwaves_design_takes_computed_states(service):
    study = service.study(
        state={"novelty": {"from": "day", "half_life": 1}}, advantage={"engaged:novelty": PRIOR}
    )

    *_, answer = study.play([2, 3, 3])

    assert answer["state"] == {"engaged": 1, "evening": 0, "no_cannabis": 0, "novelty": 0.5}
    assert study.get("/policies/latest")["terms"][-1] == "gamma.engaged:novelty"
    assert "engaged, morning, cannabis used or unknown, novelty 0.5" in why(study, 3)
    expect(study.amend(days=44), 201)
    assert_verifies(study)


def test_attributes_are_checked_at_enrolment(service):
    study = service.study(**SENSING | AGE, attributes={"age": 41.25})

    for given, named in (({}, "age: required"), ({"age": 17}, "18"), ({"age": 20, "x": 1}, "x")):
        body = {"id": "p2", "start_date": "2027-01-04", "attributes": given}
        assert named in refusal(study.post("/participants", body), 422, "invalid_input")
    assert_verifies(study)


def test_a_corrected_attribute_holds_from_the_next_decision(service):
    study = service.study(**SENSING | AGE, attributes={"age": 41.25})
    (before,) = decide_all(study, [1])

    for _ in range(2):
        expect(study.staff("amend", attributes={"age": 61.75}), 200)

    (after,) = decide_all(study, [2])
    assert (before["state"]["age"], after["state"]["age"]) == (41.25, 61.75)
    assert study.get("/participants/p1")["attributes"] == {"age": 61.75}
    assert study.count("audit.attributes") == 2
    assert_verifies(study)


def test_an_erasure_takes_every_version_of_the_attributes(service):
    study = service.study(**SENSING | AGE, attributes={"age": 41.25})
    decide_all(study, [1])
    expect(study.staff("amend", attributes={"age": 61.75}), 200)
    decide_all(study, [2])

    expect(study.staff("erase", confirm="p1"), 200)

    assert study.count("attributes") == 0
    assert ".75" not in str([change["after"] for change in study.items("/changes")])
    assert_verifies(study)


def test_a_roster_and_the_enrol_page_give_attributes(service):
    study = service.study(**SENSING | AGE, attributes={"age": 41})

    def upload(*rows):
        roster = "\n".join(["id,start_date,Age", *rows])
        return service.http.post(f"{study.path}/participants/import", content=roster)

    bad = expect(upload("a,2027-01-04,17", "b,2027-01-04,", "c,2027-01-04,old"), 422)["problems"]
    expect(upload("a,2027-01-04,30.5"), 200)
    page(study, "/enrol", **{"id": "b", "start_date": "2027-01-04", "attribute:age": "55"})

    assert [(problem["row"], problem["column"]) for problem in bad] == [
        (2, "age"),
        (3, "age"),
        (4, "age"),
    ]
    assert [decide_all(study, [1], who)[0]["state"]["age"] for who in "ab"] == [30.5, 55]
    assert_verifies(study)


def test_a_warm_up_covers_the_first_days_and_a_policy_of_too_few_people(service):
    study = service.study(warm_up={"days": 1, "participants": 2, "probability": 0.95})
    study.enrol("p2")
    alone = study.play([2, 3, 1, 0])
    for index in (3, 4):
        expect(study.decide(index, who="p2"), 201)

    (learned,) = study.play([2], first=5)
    study.enrol("new", start_date="2027-01-06")
    newcomer = expect(study.decide(1, who="new"), 201)

    assert {(d["probability"], d["warm_up"]) for d in [*alone, newcomer]} == {(0.95, True)}
    assert (learned["warm_up"], learned["probability"] < 0.8) == (False, True)
    assert "too few people" in why(study, 3)
    assert study.items("/incidents") == []
    assert_verifies(study)


@pytest.mark.parametrize(
    ("key", "value", "actions"),
    [
        ("max_messages_per_day", 1, [1, 0, 1, 0, 1, 0]),
        ("min_points_between_messages", 2, [1, 0, 0, 1, 0, 0]),
    ],
)
def test_past_a_limit_a_point_is_unavailable(service, key, value, actions):
    study = service.study(**ALWAYS | {key: value})

    answers = study.play([2] * 6)

    assert [answer["action"] for answer in answers] == actions
    assert [answer["unavailable_reason"] for answer in answers] == [
        None if a else key for a in actions
    ]
    assert ("too recent" if value == 2 else "that a day allows") in why(study, 2)
    assert_verifies(study)


def test_a_limit_that_is_amended_to_look_further_back_does_so(service):
    study = service.study(**ALWAYS)
    study.play([2])
    expect(study.amend(min_points_between_messages=20), 201)

    assert [study.play([2], first=index)[0]["action"] for index in (21, 22)] == [0, 1]
    assert_verifies(study)


def test_updates_come_every_so_many_days_and_none_is_overdue_between(service):
    study = service.study(update_every_days=3, hyperparameter_every_days=5)

    study.play([2, 3, 1] * 7)

    jobs = [(job["night"], job["kind"]) for job in study.items("/jobs")]
    assert jobs == [
        ("2027-01-07", "posterior"),
        ("2027-01-10", "hyperparameters"),
        ("2027-01-13", "posterior"),
    ]
    assert study.items("/incidents") == []
    assert "16 Jan 2027, 04:00" in page(study, "")


def test_a_second_draw_picks_the_kind_of_message(service):
    shares = {"tip": 0.25, "=praise": 0.5, "fact": 0.25}
    study = service.study(messages=shares, policy="fixed", fixed_probability=0.7)

    answers = study.play([2] * 24)

    for answer in answers:
        digest = hmac.digest(SEED.encode(), f"p1:{answer['index']}:message".encode(), "sha256")
        draw = (int.from_bytes(digest[:8], "big") >> 11) / 2**53
        kind = (
            ["tip", "=praise", "=praise", "fact"][math.floor(4 * draw)]
            if answer["action"]
            else None
        )
        assert (answer["message"], answer["message_probability"]) == (kind, shares.get(kind))
    assert {row["message"] for row in study.export()} == {"", "tip", "'=praise", "fact"}
    assert "picked the kind" in why(study, next(a["index"] for a in answers if a["action"]))
    assert expect(study.amend(messages={"tip": 3}), 201)["protocol"]["messages"] == {"tip": 3}
    assert {a["message_probability"] for a in study.play([2] * 4, first=25)} - {None} == {1}
    assert_verifies(study)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"state": {"x": {"from": "moon"}}}, "state.x.from"),
        ({"state": {"x": {"min": 0}}}, "max: required"),
        ({"state": {"x": {"min": 0, "max": 1, "default": 2}}}, "default must lie"),
        ({"state": {"x": {"from": "weekend", "window": 3}}}, "window: not for"),
        ({"state": {"x": {"from": "day", "scale": 1, "half_life": 1}}}, "not both"),
        ({"state": {"x": {"from": "time_of_day", "is": "noon"}}}, "state.x.is"),
        ({"state": {"x": {"from": "action", "window": 0}}}, "state.x.window"),
        ({"state": {"x": {"from": "reward", "scale": 1e-6}}, "baseline": {"x": PRIOR}}, "rescale"),
        ({"warm_up": {"probability": 0.5}}, "warm_up: give days"),
        ({"messages": {}}, "messages"),
        ({"messages": {"tip": 0}}, "messages.tip"),
        ({"out_of_range": "ignore"}, "out_of_range"),
        ({"update_every_days": 0.5}, "update_every_days"),
    ],
)
def test_a_bad_key_is_named(service, keys, named):
    protocol = SENSING | {"baseline": {"intercept": PRIOR}} | keys

    refused = service.http.post("/v1/studies", json={"id": "never", "protocol": protocol})

    assert named in refusal(refused, 422, "invalid_input")


def test_the_daily_example_runs_as_its_comments_say(service):
    study = service.study(**example("daily-diary.toml"), attributes={"kept_diary_before": 1})
    answers = []
    for day in range(1, 15):
        study.set_clock(study.starts_at + timedelta(days=day - 1, hours=4))
        body = {"day": day, "time_of_day": "noon"}
        answers.append(expect(study.post("/participants/p1/decisions", body), 201))
        expect(study.reward(day, answers[-1]["action"]), 201)

    assert {answer["message"] for answer in answers} == {None, "reminder", "encouragement"}
    assert "11" not in "".join(str(answer["action"]) for answer in answers)
    assert study.get("/policies/latest")["version"] == 4
    assert_verifies(study)
