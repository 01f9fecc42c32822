"""Unknown fields, true and false, categories, further outcomes, late data and second phones."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from types import SimpleNamespace

import pytest

from app.service.audit.fingerprints import take_fingerprint
from app.store.audit.staff_actions import Actor
from app.trial.errors import Invalid
from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.new import check_protocol
from tests.harness import ADMIN_KEY, FORCE, bearer, expect, point, refusal, report
from tests.messy import assert_verifies, mismatches
from tests.sensing import PRIOR, SENSING, decide_all, sensed
from tests.visitor import Visitor

PLACES = {"values": ["home", "work", "other"], "default": "other"}
SITES = {"from": "attribute", "values": ["north", "south"]}
CATEGORIES = SENSING | {
    "state": {"place": PLACES, "site": SITES},
    "baseline": {"intercept": PRIOR, "place": {"mean": 2, "sd": 3}, "site": PRIOR},
    "advantage": {"intercept": PRIOR, "place": PRIOR},
    "action_centering": False,
}
OUTCOMES = SENSING | {
    "days": 2,
    "outcomes": {"mood": {"min": 1, "max": 5}, "slept": {"min": 0, "max": 1}},
}


def incidents(study, kind):
    return [one for one in study.items("/incidents") if one["kind"] == kind]


def send_outcomes(study, index, outcomes, **more):
    return study.post(f"/participants/p1/decisions/{index}/reward", {"outcomes": outcomes, **more})


def changes_csv(study):
    text = study.service.http.get(f"{study.path}/export.changes.csv").text
    return list(csv.DictReader(io.StringIO(text)))


def page(study, path, key=ADMIN_KEY):
    response = Visitor(study.service.url, key).get(f"/studies/{study.id}{path}")
    assert response.status_code == 200, response.text
    return " ".join(response.text.split())


@pytest.mark.parametrize(("protocol", "sent"), [(SENSING, sensed(2)), ({}, report(2))])
def test_an_unknown_field_is_refused_until_an_amendment_keeps_it(service, protocol, sent):
    study, updated = service.study(**protocol), sent | {"battery": 0.4}
    expect(study.decide(1, sent), 201)

    detail = refusal(study.decide(2, updated), 422, "invalid_input")
    expect(study.amend(extra_fields="keep"), 201)
    answer = expect(study.decide(2, updated), 201)

    assert "report.battery: unknown key" in detail
    assert "extra_fields" in detail
    assert ["battery" in note for note in answer["notes"]] == [True]
    assert (study.trace(1)["reward"], study.trace(2)["report"]) == (2, updated)
    expect(study.amend(extra_fields="refuse"), 201)
    assert expect(study.decide(2, sent | {"battery": 0.39}), 200) == answer
    assert_verifies(study)


def decide_with_a_huge_unknown_field(study):
    huge = json.dumps({**point(1), "report": sensed() | {"battery": 1}}).replace("1}}", "1e999}}")
    path = f"{study.path}/participants/p1/decisions"
    return expect(study.service.http.post(path, content=huge), 201)


def test_unknown_fields_change_no_decision(service):
    plain, kept = (service.study(**SENSING, preset="recommended-2") for _ in range(2))

    answer = decide_with_a_huge_unknown_field(kept)

    assert answer | {"notes": []} == expect(plain.decide(1, sensed()), 201)
    assert_verifies(kept)


def test_unknown_fields_make_one_incident_until_a_new_one_comes(service):
    kept = service.study(**SENSING, preset="recommended-2")
    odd = {"battery": [-0.0, 1e20, {"=1": None}], "outcomes": {"new": "x"}}
    sent = odd | {"state": {"steps": 0.5, "model": "A"}}
    people = [f"q{number}" for number in range(6)]
    for who in people:
        kept.enrol(who)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda who: expect(kept.decide(1, sent, who), 201), people))
    decide_with_a_huge_unknown_field(kept)

    (incident,) = incidents(kept, "extra_fields")
    assert {one["field"] for one in incident["evidence"]} == {
        "battery",
        "state.model",
        "outcomes.new",
    }
    expect(kept.post(f"/incidents/{incident['id']}/resolve", {"note": "known"}), 200)
    expect(kept.decide(2, sent), 201)
    assert len(incidents(kept, "extra_fields")) == 1
    kept.go_to(3)
    expect(kept.decide(3, sent | {"rewrad": 3}), 201)
    assert len(incidents(kept, "extra_fields")) == 2
    assert_verifies(kept)


def test_true_and_false_are_one_and_zero(service):
    protocol = OUTCOMES | {
        "state": SENSING["state"] | {"smokes": {"from": "attribute", "min": 0, "max": 1}}
    }
    study = service.study(**protocol, attributes={"smokes": True})

    first = expect(study.decide(1, sensed(steps=True)), 201)
    expect(study.decide(2, sensed(False, steps=False) | {"outcomes": {"slept": True}}), 201)
    expect(study.reward(2, True), 201)

    assert first["state"] == {"steps": 1, "smokes": 1}
    assert expect(study.decide(1, sensed(steps=1)), 200) == first
    rows = [(r["reward"], r["steps_sent"], r["outcome_slept"]) for r in study.export()]
    assert rows == [("0.0", "1", "1"), ("1.0", "0", "")]
    assert_verifies(study)


@pytest.fixture(scope="module")
def twins(service):
    """A study with categories, one with their columns written out, and each point's two traces."""
    flag, attribute = {"min": 0, "max": 1}, {"from": "attribute", "min": 0, "max": 1}
    prior = CATEGORIES["baseline"]["place"]
    by_hand = CATEGORIES | {
        "state": {"work": flag, "other": flag, "south": attribute},
        "baseline": {"intercept": PRIOR, "work": prior, "other": prior, "south": PRIOR},
        "advantage": {"intercept": PRIOR, "work": PRIOR, "other": PRIOR},
    }
    study = service.study(**CATEGORIES, attributes={"site": "south"})
    twin = service.study(**by_hand, attributes={"south": 1})
    traces = []
    for index, place in enumerate(["home", "work", None, "other", "work", "home"], start=1):
        columns = {"work": place == "work", "other": place in (None, "other")}
        for own, state in ((study, {"place": place}), (twin, columns)):
            own.go_to(index)
            expect(own.decide(index, {"state": state, "reward": index}), 201)
        traces.append((place, [own.trace(index) for own in (study, twin)]))
    return SimpleNamespace(study=study, traces=traces)


def test_a_category_decides_as_its_columns_would(twins):
    for place, traces in twins.traces:
        assert traces[0]["state"] == {"place": place or "other", "site": "south"}
        assert len({(one["probability"], *one["features"]) for one in traces}) == 1
    assert_verifies(twins.study)


def test_a_category_is_shown_by_its_values(twins):
    study = twins.study

    assert study.get("/policies/0")["terms"][1:3] == ["alpha.place[work]", "alpha.place[other]"]
    assert [row["place"] for row in study.export()][:3] == ["home", "work", "other"]
    look = Visitor(study.service.url, ADMIN_KEY).post(f"/studies/{study.id}/learning")
    learning = " ".join(look.text.split())
    assert [learning.count(f"<h3>place {value}</h3>") for value in PLACES["values"]] == [1] * 3
    assert learning.count("<h3>") == 3
    assert "is home, work or other" in page(study, "/protocol")


def test_a_value_that_a_state_cannot_have_is_named(service):
    study = service.study(**CATEGORIES, attributes={"site": "north"})

    for wrong in ("gym", "Home", 1):
        detail = refusal(study.decide(1, {"state": {"place": wrong}}), 422, "invalid_input")
        assert detail == "report.state.place: must be home, work or other, as text"
    assert "north or south" in study.staff("amend", attributes={"site": "west"}).text
    assert "without quotes" in service.study(**SENSING).decide(1, sensed(steps="0.5")).text


def test_clipping_gives_an_unknown_category_its_default(service):
    study = service.study(**CATEGORIES, attributes={"site": "north"})
    expect(study.amend(out_of_range="clip"), 201)

    answer = expect(study.decide(1, {"state": {"place": "gym"}}), 201)

    assert (answer["state"]["place"], len(answer["notes"])) == ("other", 1)
    assert_verifies(study)


def test_a_categorys_values_cannot_be_amended(service):
    study = service.study(**CATEGORIES, attributes={"site": "north"})
    expect(study.decide(1, {}), 201)

    assert (
        "only an attribute can get new values"
        in study.amend(state={"place": {"values": ["other", "b"]}}).text
    )
    assert_verifies(study)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"state": {"place": {"values": ["a"]}}}, "at least 2"),
        ({"state": {"place": {"values": ["a", "A"]}}}, "more than their case"),
        ({"state": {"place": PLACES | {"default": "gym"}}}, "one of the values"),
        ({"state": {"place": PLACES | {"min": 0}}}, "min: not for a state with `values`"),
        ({"state": {"place": PLACES | {"from": "day"}}}, "not for a state with from"),
        ({"state": {"place": {"min": 0, "max": 1, "default": "a"}}}, "must be a number"),
        ({"state": CATEGORIES["state"] | {"place[work]": SITES}}, "a category's column"),
        ({"advantage": {"place:place[work]": PRIOR}}, "same category twice"),
        ({"advantage": {"place[home]": PRIOR}}, "unknown term"),
        ({"advantage": {"place": PRIOR, "place[work]": PRIOR}}, "same term"),
        (
            {
                "state": {name: {"values": list("abcdefghijklmn")} for name in ("place", "site")},
                "advantage": {"place:site": PRIOR},
            },
            "128",
        ),
    ],
)
def test_a_category_that_cannot_work_is_refused(changes, cause):
    with pytest.raises(Invalid, match=cause):
        check_protocol(CATEGORIES | changes)


def test_a_product_of_categories_has_a_weight_for_each_pair():
    model = RewardModel(check_protocol(CATEGORIES | {"advantage": {"place:site": PRIOR}}))

    assert model.terms[-2:] == ["beta.place[work]:site[south]", "beta.place[other]:site[south]"]


@pytest.fixture(scope="module")
def with_outcomes(service):
    """A study that got outcomes in every way, and its answers beside those of one with none."""
    study, plain = service.study(**OUTCOMES), service.study(**SENSING, days=2)
    first = expect(study.decide(1, sensed() | {"outcomes": {"mood": 2}}), 201)
    expect(study.decide(2, sensed(4) | {"outcomes": {"mood": 3}}), 201)
    expect(send_outcomes(study, 1, {"slept": 1}), 201)
    expect(send_outcomes(study, 1, {"slept": 1, "mood": 3}, reward=4), 200)
    alone = expect(send_outcomes(study, 2, {"mood": 5}), 201)
    expect(plain.decide(1, sensed()), 201)
    expect(plain.decide(2, sensed(4)), 201)
    later, plain_later = decide_all(study, [3, 4]), decide_all(plain, [3, 4])
    study.go_to(5)
    expect(study.send(5, sensed(steps=0.25) | {"outcomes": {"mood": 1, "slept": None}}), 201)
    return SimpleNamespace(
        study=study, first=first, alone=alone, later=later, plain_later=plain_later
    )


def test_outcomes_come_wherever_a_reward_can(with_outcomes):
    study, alone = with_outcomes.study, with_outcomes.alone

    assert (alone["reward"], alone["outcomes"]) == (None, {"mood": 5})
    columns = itemgetter("outcome_mood", "outcome_slept", "steps_closing")
    assert list(map(columns, study.export())) == [
        ("3", "1", ""), ("5", "", ""), ("", "", ""), ("1", "", "0.25"),
    ]  # fmt: skip
    assert study.trace(1)["outcomes"] == {"mood": 3, "slept": 1}
    assert "mood 3, slept 1" in page(study, "/participants/p1")
    assert_verifies(study)


def test_outcomes_teach_nothing(with_outcomes):
    assert with_outcomes.later == with_outcomes.plain_later


def test_outcomes_in_the_first_report_get_a_note(with_outcomes):
    assert "belong to no decision" in with_outcomes.first["notes"][0]


@pytest.fixture
def mood_sent(service):
    """A study whose first point has the mood 3."""
    study = service.study(**OUTCOMES)
    decide_all(study, [1])
    expect(send_outcomes(study, 1, {"mood": 3}), 201)
    return study


def test_an_outcome_that_the_protocol_rules_out_is_refused(mood_sent):
    study = mood_sent

    assert "between 1 and 5" in refusal(send_outcomes(study, 1, {"mood": 9}), 422, "invalid_input")
    assert "outcomes.moood" in refusal(send_outcomes(study, 1, {"moood": 3}), 422, "invalid_input")
    assert_verifies(study)


def test_an_outcomes_first_value_stands(mood_sent):
    study = mood_sent

    refusal(send_outcomes(study, 1, {"mood": 4}, reward=2), 409, "conflicting_reward")
    assert study.trace(1)["reward"] is None
    answer = expect(study.decide(2, sensed() | {"outcomes": {"mood": 2}}), 201)
    assert "already had an outcome mood" in answer["notes"][0]
    refusal(study.decide(2, sensed() | {"outcomes": {"mood": 1}}), 409, "conflicting_report")
    assert [one["value"] for one in study.trace(1)["outcome_revisions"]] == [3]
    assert_verifies(study)


def test_each_change_to_an_outcome_is_kept_as_a_revision(mood_sent):
    study, staff = mood_sent, {"correction": True, "reason": "misheard"}
    expect(study.decide(2, sensed() | {"outcomes": {"mood": 2}}), 201)

    expect(send_outcomes(study, 1, {"mood": 4}, **staff), 201)
    expect(send_outcomes(study, 1, {"mood": 3}), 200)
    assert study.export()[0]["outcome_mood"] == "4"
    expect(send_outcomes(study, 1, {"mood": None}, **staff), 201)
    expect(study.amend(out_of_range="clip", outcomes={"pain": {"min": 0, "max": 10}}), 201)
    assert "counts as 10" in expect(send_outcomes(study, 1, {"pain": 11}), 201)["notes"][0]

    assert study.trace(1)["outcomes"] == {"pain": 10}
    assert [one["value"] for one in study.trace(1)["outcome_revisions"]] == [3, 4, None, 10]
    assert "was retracted" in page(study, "/participants/p1/decisions/1")
    assert_verifies(study)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE outcomes SET value = 4",
        "UPDATE outcomes SET name = 'slept'",
        "DELETE FROM outcomes",
        "UPDATE participants SET accept_late_data = true",
    ],
)
def test_verify_notices_a_changed_outcome_or_consent(service, statement):
    study = service.study(**OUTCOMES)
    decide_all(study, [1])
    expect(study.send(2, sensed() | {"outcomes": {"mood": 3}}), 201)

    study.sql(f"{FORCE}{statement} WHERE study_id = :study")

    assert mismatches(service.runtime.database_url, study.id)


def test_an_erasure_takes_outcomes_and_old_values_and_keeps_a_fingerprint_true(service):
    study, runtime = service.study(**OUTCOMES), service.runtime
    decide_all(study, [1])
    expect(send_outcomes(study, 1, {"mood": 3.125}, reward=7.375), 201)
    expect(send_outcomes(study, 1, {"mood": 4}, reward=None, correction=True, reason="a"), 201)
    line = take_fingerprint(runtime, Actor("test"), runtime.study(study.id), None)
    assert "3.125" in str(changes_csv(study))

    erased = expect(study.staff("erase", confirm="p1"), 200)

    assert (erased["deleted"]["outcomes"], study.count("outcomes")) == (2, 0)
    shown = str(changes_csv(study)) + page(study, "/participants/p1")
    assert ("3.125" in shown, "7.375" in shown) == (False, False)
    assert_verifies(study, line)


def test_after_a_withdrawal_late_data_is_taken_only_if_agreed(service):
    study = service.study(**OUTCOMES)
    decide_all(study, [1, 2])
    study.go_to(3)
    late = [
        lambda: study.reward(1, 5, key=study.token),
        lambda: send_outcomes(study, 1, {"mood": 2}),
        lambda: study.post("/participants/p1/decisions/2/delivery", {"status": "failed"}),
        lambda: study.send(3, sensed(6)),
    ]

    assert expect(study.staff("withdraw"), 200)["accept_late_data"] is False
    assert [refusal(send(), 409, "withdrawn") for send in late]
    expect(study.staff("withdraw", accept_late_data=True), 200)
    assert [send().status_code for send in late] == [201] * 4

    refusal(study.decide(3, sensed(6)), 409, "withdrawn")
    refusal(study.send(4, sensed(6)), 409, "withdrawn")
    assert [(row["status"], row["reward"]) for row in study.export()] == [
        ("decided", "5.0"), ("decided", "6.0"), ("withdrawn", ""), ("withdrawn", ""),
    ]  # fmt: skip
    assert study.get("/participants/p1/status")["accept_late_data"] is True
    assert expect(study.staff("reinstate"), 200)["accept_late_data"] is False
    assert_verifies(study)


def test_of_two_phones_the_first_stands_and_staff_see_the_second(service):
    study = service.study(**SENSING)

    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda steps: study.decide(1, sensed(steps=steps)), (0.25, 0.75)))

    first, second = sorted(both, key=lambda response: response.status_code)
    refusal(second, 409, "conflicting_report")
    assert second.json()["decision"] == expect(first, 201)
    (incident,) = incidents(study, "conflicting_report")
    assert incident["evidence"][0]["report"]["state"]["steps"] == 1 - first.json()["state"]["steps"]
    coordinator = service.key("coordinator", study.id)
    assert "two different reports" in page(study, "/participants/p1", coordinator)


def test_a_correction_shows_with_its_old_value_and_reason(service):
    study = service.study(**CATEGORIES, attributes={"site": "north"})
    expect(study.decide(1, {}), 201)
    expect(study.reward(1, 7), 201)
    expect(study.reward(1, 4, correction=True, reason="a double count"), 201)
    expect(study.staff("amend", attributes={"site": "south"}, reason="the wrong clinic"), 200)

    shown = page(study, "/participants/p1", service.key("coordinator", study.id))

    assert [(r["reason"], r["old_values"], r["new_values"]) for r in changes_csv(study)] == [
        ("a double count", '{"reward": 7.0}', '{"reward": 4.0}'),
        ("the wrong clinic", '{"site": "north"}', '{"site": "south"}'),
    ]
    for words in ("reward: from 7 to 4", "a double count", "site: from north to south"):
        assert words in shown
    assert study.items("/participants/p1/changes")[0]["old_values"] == {"site": "north"}


@pytest.fixture(scope="module")
def two_sites(service):
    """Messages work only in the south, where one person has withdrawn."""
    age = {"from": "attribute", "min": 20, "max": 60}
    protocol = CATEGORIES | {"policy": "fixed", "state": CATEGORIES["state"] | {"age": age}}
    study = service.study(**protocol, attributes={"site": "north", "age": 20})
    people = {
        f"q{n}": {"site": "south" if n % 2 else "north", "age": 38 + 2 * n} for n in range(12)
    }
    for who, attributes in people.items():
        study.enrol(who, attributes=attributes)
    for index in range(1, 5):
        study.go_to(index)
        for number, (who, attributes) in enumerate(people.items()):
            action = expect(study.decide(index, {}, who), 201)["action"]
            effect = 5 * (attributes["site"] == "south")
            expect(study.reward(index, action * effect + number * index % 3 / 10, who), 201)
    study.go_to(5)
    expect(study.staff("withdraw", "q1"), 200)
    return study


def test_the_overview_goes_by_an_attribute(service, two_sites):
    blinded = service.key("coordinator", two_sites.id)

    by_site, by_age = page(two_sites, "?by=site"), page(two_sites, "?by=age", blinded)

    assert ">north</td><td>7</td> <td>86%</td>" in by_site
    assert ">south</td><td>6<small>1 withdrawn</small></td> <td>100%</td>" in by_site
    assert ">50 to 60</td><td>6</td>" in by_age
    assert ("Send rate" in by_site, "Send rate" in by_age) == (True, False)


def test_the_boards_report_goes_by_a_category(service, two_sites):
    study, blinded = two_sites, service.key("coordinator", two_sites.id)

    opened = service.http.get(f"{study.path}/report.html?by=site", headers=bearer(blinded)).text
    closed = service.http.get(f"{study.path}/report.html?by=site&closed=true").text

    assert (opened.count(">south</th>"), closed.count(">south</th>")) == (1, 2)


def test_the_boards_report_cannot_go_by_a_reported_state(service, two_sites):
    refusal(service.http.get(f"{two_sites.path}/report.html?by=place"), 422, "invalid_input")


def test_the_results_go_by_a_category(two_sites):
    moderated = two_sites.get("/results?moderator=site")["moderated"]

    assert moderated["values"] == ["north", "south"]
    assert [one["estimate"] for one in moderated["effects"]] == pytest.approx([0, 5], abs=0.1)
