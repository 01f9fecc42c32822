"""One set of numbers: the export, the views, the console and the board's report agree."""

import re
from collections import Counter
from datetime import UTC, datetime

import pytest

from app.service.monitoring.watch import run_monitors
from app.service.runtime import Runtime
from tests.designs import page
from tests.harness import expect
from tests.sensing import SENSING, decide_all, sensed
from tests.timed import EVENTS, live, minute

ARMS = {"chance": {}, "always": {"send": "always"}, "never": {"send": "never"}}
ONE_DAY = {"days": 1, "state": {"steps": 0.5}}


def board(study):
    """The closed report's rows: the cells after each label."""
    text = study.service.http.get(f"{study.path}/report.html?closed=true").text
    rows = re.findall(r'<th scope="row">([^<]*)</th>(.*?)</tr>', text)
    return {label: re.findall(r"<td>([^<]*)", cells) for label, cells in rows}


def tile(study, heading):
    """A figure on the Overview, and the words below it."""
    pattern = rf'{heading}</h2>\s*<p class="figure">([^<]*)</p>\s*<p class="muted">([^<]*)'
    return re.search(pattern, page(study)).groups()


def test_the_last_points_outcome_is_due_and_counts_when_received(service):
    study = service.study(**SENSING, days=2)
    study.enrol("p2")
    study.enrol("p3")
    for index in range(1, 5):
        for who in ("p1", "p2", "p3"):
            decide_all(study, [index], who)
    for who, indices in {"p1": (1, 2, 3, 4), "p2": (1, 2, 4), "p3": (3, 4)}.items():
        for index in indices:
            expect(study.reward(index, 1, who), 201)
    study.go_to(7)

    rewards = [row["reward"] for row in study.export()]

    assert (len(rewards) - rewards.count(""), len(rewards)) == (9, 12)
    assert board(study)["Outcomes received"] == ["9", "12", "75%"]
    assert tile(study, "Outcomes received")[0] == "75%"
    assert "<strong>50%</strong>: 2 of 4" in page(study, "/participants/p3")


def test_an_outcome_counts_once_it_is_received_even_before_it_is_due(service):
    study = service.study(**SENSING)
    decide_all(study, [1])
    assert board(study)["Outcomes received"][:2] == ["0", "0"]

    expect(study.reward(1, 3), 201)
    expect(study.staff("withdraw"), 200)

    assert board(study)["Outcomes received"][:2] == ["1", "1"]


def test_the_outcomes_of_events_count_though_events_are_never_due(service):
    study = service.study(**EVENTS)
    first, _ = live(study, minute(0)), live(study, minute(90))
    expect(study.reward(first["index"], 3), 201)
    expect(study.set_clock(minute(0, day=2)), 200)

    report = board(study)

    assert report["Outcomes received"] == ["1", "2", "50%"]
    assert report["Contact: decisions asked for in time"][:2] == ["0", "0"]


def test_arms_that_always_or_never_send_are_not_randomised(service):
    study = service.study(**SENSING, policy="fixed", fixed_probability=0.7, arms=ARMS)
    for arm in ARMS:
        study.enrol(arm, arm=arm)
    expect(study.staff("exclude"), 200)
    for index in range(1, 7):
        for arm in ARMS:
            decide_all(study, [index], arm)
    study.go_to(7)
    sent = sum(int(row["action"]) for row in study.export() if row["arm"] == "chance")

    report = board(study)

    assert report["Share of the randomised points"] == [f"{sent / 6:.0%}"]
    assert report["Probabilities"] == ["70% to 70%"]
    assert report["Messages assigned"] == [str(sent + 6)]
    assert report["Of those, always sent and so not randomised"] == ["6"]
    assert tile(study, "Send rate")[0] == f"{sent / 6:.0%}"


def test_the_dictionary_does_not_call_every_available_point_randomised(study):
    dictionary = study.service.http.get(f"{study.path}/export.dictionary.csv").text

    (meaning,) = re.findall(r"^available,(.*)", dictionary, re.MULTILINE)

    assert "strictly between 0 and 1" in meaning


def test_the_phase_goes_by_the_participants_own_zone(service):
    sunday_noon_in_los_angeles = datetime(2027, 1, 3, 20, tzinfo=UTC)
    study = service.study(
        **SENSING, days=1, timezone="America/Los_Angeles", starts_at=sunday_noon_in_los_angeles
    )
    study.enrol("kiwi", start_date="2027-01-04", timezone="Pacific/Auckland")
    study.enrol("local", start_date="2027-01-04")

    def phases():
        query = "SELECT participant_id, phase FROM audit.participants WHERE study_id = :study"
        return dict(map(tuple, study.sql(query)))

    assert expect(study.decide(1, sensed(), "kiwi"), 201)["available"]
    assert phases() == {"p1": "active", "kiwi": "active", "local": "not started"}
    assert tile(study, "Enrolled") == ("3", "2 active, 1 not started")
    expect(study.set_clock("2027-01-04T12:00:00Z"), 200)
    assert phases() == {"p1": "finished", "kiwi": "finished", "local": "active"}
    assert board(study)["Finished"][0] == "2"


def test_a_pause_ends_as_its_day_begins(service):
    study = service.study(**SENSING, day_starts_at="04:00")
    expect(study.staff("pause", until="2027-01-06"), 200)

    expect(study.set_clock("2027-01-06T03:59:00Z"), 200)
    assert tile(study, "Enrolled")[1] == "1 paused"
    expect(study.set_clock("2027-01-06T04:00:00Z"), 200)
    assert tile(study, "Enrolled")[1] == "1 active"


def test_todays_points_are_due_while_pending_and_not_once_withdrawn(service):
    study = service.study(**SENSING, timezone="America/Los_Angeles")
    study.enrol("p2")
    study.enrol("p3")
    expect(study.set_clock("2027-01-04T19:00:00-08:00"), 200)  # the next date in UTC
    assert tile(study, "Decisions today") == ("0", "of 6 due by tonight")

    expect(study.staff("withdraw", "p2"), 200)
    expect(study.staff("withdraw", "p3"), 200)

    assert Counter(row["status"] for row in study.export()) == {"pending": 2, "withdrawn": 4}
    assert tile(study, "Decisions today") == ("0", "of 2 due by tonight")


def test_cancelled_messages_count_in_no_figure(service):
    study = service.study(**SENSING, ahead_days=3, send="always")
    expect(study.decide(1, sensed()), 201)
    expect(study.staff("amend", notification_times={"evening": "20:00"}), 200)
    expect(study.post("/participants/p1/decisions/ahead", {"days": 2}), 201)
    assert board(study)["Messages assigned"] == ["5"]

    expect(study.staff("pause"), 200)

    assert [row["status"] for row in study.export()[:5]] == ["decided"] + ["cancelled"] * 4
    assert board(study)["Messages assigned"] == ["1"]
    assert page(study, "/participants/p1").count("<strong>message</strong>") == 1


def test_the_check_of_bounds_loads_only_the_versions_that_made_decisions(service, request):
    study = service.study(**SENSING)
    for late_hours in (1, 2, 3):
        expect(study.amend(late_hours=late_hours), 201)
    decide_all(study, [1])
    runtime, loaded = Runtime(service.runtime.database_url), set()
    request.addfinalizer(runtime.close)
    study_in = runtime.study_in

    def noting_versions(db, study_id, version=None):
        loaded.add((found := study_in(db, study_id, version)).protocol_version)
        return found

    runtime.study_in = noting_versions
    run_monitors(runtime, runtime.study(study.id))

    assert loaded == {4}


@pytest.mark.parametrize("ahead_days", [0, 2])
def test_the_export_has_withheld_only_if_some_version_decides_ahead(service, ahead_days):
    study = service.study(**SENSING, ahead_days=ahead_days)
    expect(study.amend(ahead_days=0, late_hours=1), 201)

    columns = list(study.export()[0])
    dictionary = service.http.get(f"{study.path}/export.dictionary.csv").text

    assert columns[-1] == ("to_come" if ahead_days else "decided_ahead")
    assert ("withheld" in columns) == bool(ahead_days)
    assert dictionary.splitlines()[-1].startswith(f"{columns[-1]},")


def test_a_point_asked_for_after_a_later_pause_stands_and_is_marked_withheld(service):
    study = service.study(**SENSING, ahead_days=2, send="always")
    expect(study.staff("amend", notification_times={"morning": "09:00", "evening": "20:00"}), 200)
    expect(study.post("/participants/p1/decisions/ahead", ONE_DAY), 201)
    expect(study.set_clock(minute(120)), 200)
    expect(study.staff("pause"), 200)

    assert expect(study.decide(1, sensed()), 200)["action"] == 0

    rows = [(row["status"], row["action"], row["withheld"]) for row in study.export()]
    assert rows == [("decided", "1", "1"), ("cancelled", "0", "0")]
    assert [row["cancelled_by"] for row in study.export()] == ["", "paused"]
    assert board(study)["Messages assigned"] == ["1"]
    assert "<strong>withheld</strong>" in page(study, "/participants/p1")


def test_a_cancelled_message_that_a_phone_showed_is_an_incident_and_is_counted_apart(service):
    study = service.study(**SENSING, ahead_days=2, send="always")
    expect(study.staff("amend", notification_times={"morning": "09:00", "evening": "20:00"}), 200)
    expect(study.post("/participants/p1/decisions/ahead", ONE_DAY), 201)
    expect(study.set_clock(minute(120)), 200)
    expect(study.staff("pause"), 200)
    expect(study.set_clock(minute(13 * 60)), 200)

    for index in (1, 2):
        expect(study.post(f"/participants/p1/decisions/{index}/delivery", {"status": "shown"}), 201)

    assert [incident["kind"] for incident in study.items("/incidents")] == [
        "cancelled_message_shown"
    ]
    reported = "Messages that the app reported as shown"
    assert board(study)[reported] == ["1"]
    assert board(study)[f"{reported}, though cancelled or not assigned"] == ["1"]


@pytest.mark.parametrize(
    "count_messages",
    [
        lambda study: sum(int(row["action"]) for row in study.export()),
        lambda study: int(board(study)["Messages assigned"][0]),
    ],
    ids=["export", "board"],
)
def test_a_stop_is_carried_through_before_anything_is_counted(
    start_service, monkeypatch, count_messages
):
    study = start_service(tick_seconds=3_600).study(**SENSING, ahead_days=2, send="always")
    expect(study.staff("amend", notification_times={"morning": "09:00", "evening": "20:00"}), 200)
    expect(study.post("/participants/p1/decisions/ahead", ONE_DAY), 201)
    # As in a large study, where the answer to the stop cannot wait for everyone.
    monkeypatch.setattr("app.service.studies.changes.catch_up", lambda *_: None)
    expect(study.change("pause"), 200)
    assert study.count("audit.cancelled_points") == 0

    assert count_messages(study) == 0
