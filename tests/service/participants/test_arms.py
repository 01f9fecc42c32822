from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.designs import ARMS, WITH_ARMS, ask, on_day, page
from tests.harness import FORCE, bearer, expect, refusal
from tests.messy import assert_verifies, mismatches
from tests.service.participants.test_roster import upload

SEATS = "SELECT stratum, block, place, arm FROM allocations WHERE study_id = :study"


@pytest.fixture
def study(service):
    return service.study(**WITH_ARMS)


def roster(ids, site="south"):
    return "id,start_date,site\n" + "".join(f"{who},2027-01-04,{site}\n" for who in ids)


def test_blocks_stay_whole_under_enrolments_and_rosters_at_once(study):
    def join(n):
        site = ("north", "south")[n % 2]
        if n % 5:
            return study.enrol(f"e{n}", attributes={"site": site})
        return expect(upload(study, roster((f"r{n}-{k}" for k in range(5)), site)), 200)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(join, range(50)))

    seats = study.sql(SEATS)
    assert len({seat[:3] for seat in seats}) == len(seats) == 91
    for stratum in (strata := {seat.stratum for seat in seats}):
        own = [seat for seat in seats if seat.stratum == stratum]
        whole = Counter(seat.arm for seat in own if seat.block < max(s.block for s in own))
        assert whole["adaptive"] == 2 * whole["coin"] == 2 * whole["untreated"] > 0
    assert len(strata) == 2
    assert_verifies(study)


def test_what_enrols_nobody_takes_no_seat_and_shows_no_arm(study):
    answers = [
        study.post("/participants", {"id": "p1", "start_date": "2027-01-04"}),
        upload(study, roster("abc", "north"), dry_run=True),
        upload(study, roster("abc", "north") + "d,soon,north"),
        upload(study, roster(["p1"], "north")),
    ]
    study.enrol("phone", excluded=True)
    assert study.enrol("given", arm="coin")["arm"] == "coin"

    study.enrol("p2")

    assert [answer.status_code for answer in answers] == [409, 200, 422, 200]
    assert not any(arm in answer.text for answer in answers for arm in ARMS)
    assert study.sql(SEATS + " AND participant_id = 'p2'")[0][1:3] == (1, 2)
    assert_verifies(study)


def test_a_given_arm_must_exist_and_never_changes(study, service):
    heading, new = "id,start_date,Arm\n", {"id": "x", "start_date": "2027-01-04", "arm": "sham"}

    assert "arm: must be one of" in refusal(study.post("/participants", new), 422, "invalid_input")
    assert "has none" in refusal(service.study().post("/participants", new), 422, "invalid_input")
    unknown = refusal(upload(study, heading + "a,2027-01-04,sham"), 422, "invalid_table")
    expect(upload(study, heading + "a,2027-01-04,Coin\nb,2027-01-04,", default_strata=True), 200)

    assert "row 2, column arm" in unknown
    assert study.get("/participants/a")["arm"] == "coin"
    assert study.get("/participants/b")["arm"] in ARMS
    assert "An arm never changes" in upload(study, heading + "a,2027-01-04,untreated").text
    refusal(study.staff("amend", "a", arm="untreated"), 422, "invalid_input")


def test_allocation_replays_after_an_erasure_and_a_corrected_stratum(study):
    for who in ("p2", "p3"):
        study.enrol(who)
    arm = study.get("/participants/p1")["arm"]

    expect(study.staff("erase", "p2", confirm="p2"), 200)
    expect(study.staff("amend", attributes={"site": "south"}), 200)
    study.enrol("p4")
    study.settle()

    assert study.get("/participants/p1")["arm"] == arm
    assert study.export()[0]["stratum"] == "north"
    assert_verifies(study)


@pytest.mark.parametrize(
    "change",
    [
        "arm = CASE arm WHEN 'coin' THEN 'adaptive' ELSE 'coin' END",
        "arm = 'sham'",
        "place = place + 50",
        "stratum = NULL, block = NULL, place = NULL",
        "basis = 'given'",
        "period = 2",
        "seal = NULL",
    ],
)
def test_a_changed_allocation_is_found(study, change):
    study.sql(f"{FORCE} UPDATE allocations SET {change} WHERE study_id = :study")

    assert mismatches(study.service.runtime.database_url, study.id)


@pytest.mark.parametrize(("teaches", "rewards"), [(None, 3), (True, 6)])
def test_each_arm_decides_by_its_rules_and_only_some_teach(service, teaches, rewards):
    arms = ARMS | {"coin": ARMS["coin"] | {"teaches": teaches}, "told": {"send": "always"}}
    study = service.study(**WITH_ARMS | {"arms": arms})
    for arm in arms:
        study.enrol(arm, arm=arm)
    for day in (1, 2):
        on_day(study, day)
        for time in ("morning", "evening"):
            last = {arm: expect(ask(study, day, time, reward=4, who=arm), 201) for arm in arms}
    study.update()

    chances = [last[arm]["probability"] for arm in arms]
    assert chances[1:] == [0.5, 0, 1]
    assert 0.2 <= chances[0] <= 0.8
    assert study.trace(1, "untreated")["reward"] == 4
    assert study.get("/policies/latest")["rewards_used"] == rewards
    assert "a message is never sent" in page(study, "/participants/untreated/decisions/1")
    assert {row["participant_id"]: row["arm"] for row in study.export()}["told"] == "told"
    expect(study.amend(arms={"coin": {"fixed_probability": 0.3}}), 201)
    on_day(study, 3)
    assert expect(ask(study, 3, "morning", who="coin"), 201)["probability"] == 0.3
    assert_verifies(study)


def test_neither_a_token_nor_a_coordinator_is_told_an_arm(study):
    key, http = study.service.key("coordinator", study.id), study.service.http
    new = {"id": "p2", "start_date": "2027-01-04"}
    body = {"day": 1, "time_of_day": "morning", "report": {"state": {"steps": 0}}}

    texts = [
        study.post("/participants", new, key).text,
        study.staff("pause", "p2", key).text,
        upload(study, roster("a"), bearer(key)).text,
        page(study, "/enrol", key, id="p3", start_date="2027-01-04", confirmed="true"),
        page(study, "/participants/p3", key),
        study.post("/participants/p1/decisions", body, study.token).text,
        study.post("/participants/p1/amend", {"timezone": "Asia/Tokyo"}, study.token).text,
        http.get(f"{study.path}/participants/p1/status", headers=bearer(study.token)).text,
    ]

    assert study.count("participants") == 4
    assert not any(arm in text for text in texts for arm in ARMS)
    assert study.get("/participants/p1/status")["arm"] in ARMS


def test_a_coordinator_cannot_test_a_guess(study):
    key = bearer(study.service.key("coordinator", study.id))

    answers = [upload(study, f"id,start_date,arm\np1,2027-01-04,{arm}", key) for arm in ARMS]

    assert len({answer.raise_for_status().text for answer in answers}) == 1
