"""An arm was drawn, or the record says that it was not; and a live design can grow."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.commands import rebandit
from tests.designs import WITH_ARMS, ask, on_day, page
from tests.harness import bearer, expect, refusal
from tests.messy import assert_verifies
from tests.sensing import PRIOR, SENSING
from tests.service.participants.test_roster import upload
from tests.timed import incidents

TWO_ARMS = SENSING | {"arms": {"control": {"send": "never"}, "texts": {}}}
FILES = Path(__file__).with_name("rosters")
OWN_ARMS = (FILES / "roster-own-arms.csv").read_text()
REDCAP = (FILES / "roster-redcap-arms.csv").read_text()


def allocated(study, column="arm"):
    query = f"SELECT participant_id, {column} FROM audit.allocations WHERE study_id = :study"
    return {who: value for who, value in study.sql(query) if who != "p1"}


def roster(heading, values):
    return f"id,start_date,{heading}\n" + "".join(
        f"r{number},2027-01-04,{value}\n" for number, value in enumerate(values)
    )


@pytest.mark.parametrize("heading", ["condition", "group", "allocation", "treatment", "column 7"])
def test_a_column_of_the_arms_names_is_the_arm_whatever_its_heading(service, heading):
    study = service.study(**TWO_ARMS)
    in_the_file = dict(line.split(",")[::2] for line in OWN_ARMS.splitlines()[1:])

    notes = expect(upload(study, OWN_ARMS.replace("condition", heading)), 200)["notes"]

    assert allocated(study) == in_the_file
    assert set(allocated(study, "basis").values()) == {"given"}
    assert "The arms are marked as given, and not as drawn here." in notes
    assert study.items("/actions")[-1]["details"] == {"arms_given": len(in_the_file)}
    assert_verifies(study)


@pytest.mark.parametrize(
    "content",
    [
        REDCAP,
        roster("Randomisation group", "1212"),
        roster("treatment", ["", ""] * 60 + ["A", "B"]),
        roster("redcap_event_name", ["baseline_arm_1"] * 120 + ["baseline_arm_2"]),
        roster("Event Name", ["Baseline (Arm 1: Usual)", "Baseline (Arm 2: SMS)"]),
    ],
    ids=["REDCap", "codes", "blank at first", "sorted by arm", "REDCap's labels"],
)
def test_a_column_that_only_looks_like_an_allocation_stops_the_import(service, content):
    study = service.study(**TWO_ARMS)

    cause = refusal(upload(study, content), 422, "invalid_table")

    assert "looks like an allocation" in cause
    assert all(option in cause for option in ("arm_column", "arm_value", "ignore_column"))
    assert study.count("participants") == 1


def test_such_a_column_can_be_mapped_or_ignored(service):
    mapped, ignored = service.study(**TWO_ARMS), service.study(**TWO_ARMS)
    named = {"arm_column": "redcap_event_name"}

    unmapped = refusal(upload(mapped, REDCAP, **named), 422, "invalid_table")
    expect(upload(mapped, REDCAP, **named, arm_value=["arm_1=control", "arm_2=Texts"]), 200)
    expect(upload(ignored, REDCAP, ignore_column="redcap_event_name"), 200)

    assert "as in arm_1=control" in unmapped
    assert [allocated(mapped)[who] for who in ("R01", "R02")] == ["control", "texts"]
    assert set(allocated(ignored, "basis").values()) == {"drawn"}


@pytest.mark.parametrize(
    ("heading", "values"),
    [("age group", ["18-30", "31-50"]), ("redcap_event_name", ["baseline_arm_1"] * 2)],
)
def test_other_groups_and_a_project_without_arms_do_not_stop_it(service, heading, values):
    assert expect(upload(service.study(**TWO_ARMS), roster(heading, values)), 200)["enrolled"] == 2


def test_a_slip_among_the_arms_names_is_a_problem_and_numbered_arms_are_not_guessed(service):
    slip = upload(service.study(**TWO_ARMS), roster("x", ["control", "texts", "txets"]))
    numbered = upload(service.study(**SENSING, arms={"1": {}, "2": {}}), roster("sex", "1221"))

    assert "row 4" in refusal(slip, 422, "invalid_table")
    assert "'sex' looks like an allocation" in refusal(numbered, 422, "invalid_table")


def test_a_coordinator_cannot_give_an_arm(service):
    study = service.study(**TWO_ARMS)
    key = service.key("coordinator", study.id)
    new = {"id": "p2", "start_date": "2027-01-04"}

    for arm in ("texts", "no such arm"):
        refusal(study.post("/participants", new | {"arm": arm}, key), 403, "forbidden")
    refusal(upload(study, OWN_ARMS, bearer(key)), 403, "forbidden")

    assert study.count("participants") == 1
    expect(study.post("/participants", new, key), 201)


def test_an_arm_that_was_given_or_seen_before_inclusion_is_marked_everywhere(service):
    study = service.study(**TWO_ARMS)
    study.enrol("given", arm="texts")
    study.enrol("seen", excluded=True)
    study.enrol("excluded for a while")
    expect(study.staff("exclude", "excluded for a while"), 200)

    for who in ("seen", "excluded for a while"):
        expect(study.staff("include", who), 200)

    exported = {row["participant_id"]: row["arm_drawn"] for row in study.export()}
    viewed = study.sql(
        "SELECT participant_id FROM audit.participants WHERE study_id = :study AND NOT arm_drawn"
    )
    logged = {
        entry["subject"]: entry["details"] for entry in study.items("/actions") if entry["details"]
    }
    assert exported == {"p1": "1", "given": "0", "seen": "0", "excluded for a while": "1"}
    assert sorted(who for (who,) in viewed) == ["given", "seen"]
    assert logged == {"given": {"arms_given": 1}, "seen": {"arm_drawn": False}}
    assert "counts as not drawn" in page(study, "/participants/seen")
    study.settle()
    assert_verifies(study)


def test_a_roster_without_a_stratum_stops_and_asks(service):
    study = service.study(**WITH_ARMS)
    misheaded = roster("Clinic", ["south", "north"])

    absent = refusal(upload(study, misheaded), 422, "invalid_table")
    blank = refusal(upload(study, roster("site", ["south", ""])), 422, "invalid_table")
    expect(upload(study, misheaded, attribute_column="site=Clinic"), 200)
    expect(upload(study, "id,start_date\nlast,2027-01-04\n", default_strata=True), 200)

    assert "no column gives site" in absent
    assert "row 3, column site: required, to balance the arms" in blank
    strata = {row["participant_id"]: row["stratum"] for row in study.export()}
    assert [strata[who] for who in ("r0", "r1", "last")] == ["south", "north", "north"]


@pytest.mark.parametrize("attributes", [{}, {"site": "Sooth"}, {"site": "north"}], ids=str)
def test_an_enrolment_without_a_stratum_gets_a_note_and_an_incident(service, attributes):
    study = service.study(**WITH_ARMS, out_of_range="clip")
    is_known = attributes == {"site": "north"}

    notes = study.enrol("p2", attributes=attributes)["notes"]

    raised = [
        found["kind"] for found in study.items("/incidents") if found["participant_id"] == "p2"
    ]
    assert any("as if it were north" in note for note in notes) != is_known
    assert raised == ([] if is_known else ["default_stratum"])


def test_arms_close_change_and_are_added_under_concurrent_enrolments(service):
    study = service.study(**WITH_ARMS)
    before = study.get("/participants/p1")["arm"]
    amendments = {
        10: {"coin": {"share": 0}},
        30: {"always": {"send": "always", "share": 3}},
    }

    def act(number):
        if number in amendments:
            return expect(study.amend(arms=amendments[number]), 201)
        return study.enrol(f"e{number}", attributes={"site": "north"})

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(act, range(70)))

    seats = study.sql("SELECT period, block, arm FROM audit.allocations WHERE study_id = :study")
    assert "A new allocation period begins" in answers[10]["notes"][0]
    assert study.get("/participants/p1")["arm"] == before
    for period, shares in {
        2: {"adaptive": 2, "untreated": 1},
        3: {"adaptive": 2, "untreated": 1, "always": 3},
    }.items():
        in_period = [seat for seat in seats if seat.period == period]
        last_block = max(seat.block for seat in in_period)
        counts = Counter(seat.arm for seat in in_period if seat.block < last_block)
        assert counts == {arm: share * counts["untreated"] for arm, share in shares.items()}
    assert {row["allocation_period"] for row in study.export()} == {"1", "2", "3"}
    assert_verifies(study)


def test_only_new_shares_begin_a_period_and_an_added_arm_decides_by_its_rules(service):
    study = service.study(**TWO_ARMS)
    expect(study.amend(arms={"control": {"share": 2}, "texts": {"share": 2}}), 201)
    study.enrol("same shares")
    closed = {"control": {"share": 0}, "texts": {"share": 0}}
    assert "every arm is closed" in refusal(study.amend(arms=closed), 422, "invalid_input")
    expect(study.amend(arms=closed | {"always": {"send": "always"}}), 201)
    study.enrol("new")
    on_day(study, 1)

    assert expect(ask(study, 1, "morning", who="new"), 201)["probability"] == 1
    assert allocated(study, "period") == {"same shares": 1, "new": 2}
    assert "is closed" in study.enrol("given", arm="texts")["notes"][0]
    assert "probability_out_of_bounds" not in incidents(study)
    assert_verifies(study)


def test_a_site_is_added_and_earlier_strata_stay(service):
    study = service.study(**WITH_ARMS)
    site = {"values": ["north", "south", "east"], "default": "south"}

    expect(study.amend(state={"site": site}), 201)
    study.enrol("p2", attributes={"site": "east"})

    assert {row["participant_id"]: row["stratum"] for row in study.export()} == {
        "p1": "north",
        "p2": "east",
    }
    assert_verifies(study)


@pytest.mark.parametrize(
    ("keys", "changes", "cause"),
    [
        (WITH_ARMS, {"state": {"site": {"values": ["north", "east"]}}}, "list all those it has"),
        (
            WITH_ARMS | {"baseline": {"intercept": PRIOR, "site": PRIOR}},
            {"state": {"site": {"values": ["north", "south", "east"]}}},
            "a learned term uses them",
        ),
        (SENSING, {"arms": {"a": {}, "b": {}}}, "a study without arms cannot get any"),
    ],
)
def test_growth_that_would_change_the_past_is_refused(service, keys, changes, cause):
    assert cause in refusal(service.study(**keys).amend(**changes), 422, "invalid_input")


def test_a_learned_level_is_declared_with_no_share_and_opened_later(service):
    factor = {"shares": {"gain": 1, "loss": 1, "humour": 0}, "learned": True}
    study = service.study(**SENSING, send="always", factors={"framing": factor})
    on_day(study, 1)
    expect(ask(study, 1, "morning"), 201)

    expect(study.amend(factors={"framing": {"shares": {"humour": 1}}}), 201)
    expect(ask(study, 1, "evening", reward=3), 201)

    possible = [study.trace(index)["factors"]["framing"]["probabilities"] for index in (1, 2)]
    assert [set(levels) for levels in possible] == [{"gain", "loss"}, {"gain", "loss", "humour"}]
    assert_verifies(study)


def test_analyze_reads_the_marks_and_the_periods_of_an_export(service, tmp_path):
    study = service.study(**TWO_ARMS)
    people = [f"e{number}" for number in range(24)]
    for number, who in enumerate(people):
        if number == 12:
            expect(study.amend(arms={"texts": {"share": 2}}), 201)
        study.enrol(who, **({"arm": "texts"} if number == 3 else {}))
    for number, who in enumerate(people):
        expect(ask(study, 1, "morning", who=who), 201)
        expect(study.reward(1, number % 7, who), 201)
    path = tmp_path / "export.csv"
    path.write_bytes(service.http.get(f"{study.path}/export.csv").content)

    mixed, drawn = (
        json.loads(rebandit("analyze", path, "--arms", "--json", *options).stdout)
        for options in ([], ["--drawn-only"])
    )

    assert mixed["adjusted_for"] == ["allocation period"]
    assert any("Such a mixture" in warning for warning in mixed["warnings"])
    assert not any("Such a mixture" in warning for warning in drawn["warnings"])
    assert [sum(arm["participants"] for arm in found["arms"]) for found in (mixed, drawn)] == [
        24,
        23,
    ]
