"""Both clients, held to one behaviour against the real service."""

import random
import shutil
import sqlite3
from collections import Counter
from contextlib import ExitStack, closing
from datetime import timedelta
from itertools import cycle

import pytest

from app.web.bodies import MAX_BODY_BYTES
from tests.clients.apps import App, Killed, command_for, link_to
from tests.clients.network import Network
from tests.harness import expect, point
from tests.messy import assert_verifies
from tests.sensing import SENSING, sensed
from tests.timed import minute

ALWAYS = SENSING | {"send": "always", "ahead_days": 2}
MORNING = {"time_of_day": "morning", "report": sensed()}
FATES = ["arrives"] * 8 + ["dropped", "answer lost", "repeated", "held back", "slow", 503, 200]


@pytest.fixture
def network(service):
    with closing(Network(service.url)) as running:
        yield running


@pytest.fixture(params=["python", "typescript"])
def install(request, network, tmp_path):
    if request.param == "typescript" and not shutil.which("node"):
        pytest.skip("the TypeScript client needs Node")
    with ExitStack() as stack:

        def start(study, phone="phone", token=None):
            link = link_to(network.url, study, token)
            app = App(command_for(request.param, tmp_path), link, tmp_path / phone)
            return stack.enter_context(closing(app))

        yield start


def move(study, app, moment):
    expect(study.set_clock(moment), 200)
    app.now = moment


def traces(study):
    query = "SELECT * FROM audit.decision_trace WHERE study_id = :study AND report IS NOT NULL"
    return {row.index: row for row in study.sql(query)}


@pytest.mark.slow
def test_through_a_bad_network_and_kills_nothing_is_lost_or_doubled(service, network, install):
    components = {"walk": {}, "sit": {"triggered": True, "policy": "fixed"}}
    study = service.study(**SENSING, ahead_days=1, day_starts_at="04:00", components=components)
    app, rng, luck = install(study), random.Random(1), random.Random(2)
    shown, rewards, asked, results, kills = [], {}, 0, Counter(), Counter()
    # Not drawn, since the calls depend on timing: a call's first two writes always come.
    deaths = cycle([turn for write in range(1, 6) for turn in (write, 0, 0, 0, 0)])

    def surely(method, *given, **named):
        """After a kill, the app takes up its work again."""
        app.die_at_write = next(deaths)
        try:
            return getattr(app, method)(*given, **named)
        except Killed:
            kills[method] += 1
            return getattr(app, method)(*given, **named)

    for day in range(1, 8):
        is_offline = day in (3, 4)
        network.fate = lambda _, off=is_offline: "dropped" if off else luck.choice(FATES)
        for minutes, name in [(0, "morning"), (90, None), (300, None), (990, "evening")]:
            move(study, app, at := minute(minutes, day))
            point = {"at": at.isoformat(), "report": sensed()} | (
                {"time_of_day": name} if name else {}
            )
            result = surely("decide", **point, deadline=0.6, retry=not is_offline)
            asked += 1
            results[result["kind"], is_offline] += 1
            if result["kind"] == "send":
                shown.append(result["index"])
                surely("delivered", result["index"])
            if result["kind"] != "no_decision":
                rewards[result["index"]] = asked % 9
                surely("reward", result["index"], asked % 9)
            if name == "evening" and not is_offline:
                surely("fetch_ahead", deadline=5)
            if rng.random() < 0.5:
                network.release()
    network.fate = lambda _: "arrives"
    for minutes in (0, 10):
        move(study, app, minute(minutes, 8))
        assert app.flush()
        network.release()

    stored = traces(study)
    assert (study.count("reports"), app.waiting(), app.set_aside()) == (asked, 0, [])
    assert len(shown) == len(set(shown)) > 5
    assert all(stored[index].action for index in shown)
    assert {index for index, row in stored.items() if row.delivery == "shown"} == set(shown)
    assert sum(row.action and not row.delivery for row in stored.values()) <= kills["decide"]
    assert {i: row.reward for i, row in stored.items() if row.reward is not None} == rewards
    assert network.fates.keys() == set(FATES)
    assert kills.total() >= 4
    assert results["no_decision", True] > 0 < results["send", True] + results["dont_send", True]
    assert_verifies(study)


@pytest.mark.parametrize("write", [1, 2, 3, 4])
def test_a_kill_at_any_write_shows_no_message_twice(service, install, write):
    study = service.study(**ALWAYS)
    app = install(study)
    app.die_at_write = write

    with pytest.raises(Killed):
        app.decide(**MORNING)

    assert [app.decide(**MORNING)["kind"] for _ in range(2)] == [
        "dont_send" if write == 4 else "send",  # by then, it may have been shown
        "dont_send",
    ]
    assert study.count("decisions") == 1


def test_what_can_never_succeed_is_set_aside_and_holds_up_nothing(service, network, install):
    study = service.study(**ALWAYS, extra_fields="keep", outcomes={"taken": {"min": 0, "max": 1}})
    app = install(study)
    assert (
        app.decide(time_of_day="morning", report={"state": {"steps": True}, "x": 1})["index"] == 1
    )
    network.fate = lambda _: "dropped"
    app.reward(1, 99)
    app.post("/pause", {"reason": "a token may not"})
    app.post(
        "/reports", {"day": 1, "time_of_day": "evening", "report": {"x": "x" * MAX_BODY_BYTES}}
    )
    app.report(day=3, **MORNING)
    app.reward(1, 4, {"taken": True})
    network.fate = lambda _: "arrives"

    assert not app.flush()

    codes = ["invalid_input", "forbidden", "too_large"]
    assert [one["code"] for one in app.set_aside()] == codes
    assert [one["code"] for one in app.notices] == ["note", *codes]
    assert (study.trace(1)["reward"], study.trace(1)["outcomes"], app.waiting()) == (
        4,
        {"taken": 1},
        1,
    )
    move(study, app, minute(0, 3))
    app.restore_set_aside()
    assert app.flush()
    assert (study.count("reports"), len(app.set_aside())) == (2, 3)


def test_it_waits_as_long_as_it_is_asked_to(service, network, install):
    app, fates = install(service.study(**ALWAYS)), iter([429, "arrives"])
    network.fate = lambda _: next(fates)

    assert app.decide(**MORNING)["kind"] == "send"
    assert network.times[1] - network.times[0] >= 0.99


def test_no_message_is_shown_late(service, network, install):
    study = service.study(**ALWAYS)
    app, reinstalled = install(study), install(study, "another")
    network.fate = lambda _: "too slow"
    assert app.decide(**MORNING, deadline=0.8)["reason"] == "no_answer"
    network.fate = lambda _: "arrives"
    assert app.flush()
    assert traces(study)[1].delivery == "failed"
    move(study, app, minute(60))
    reinstalled.now = app.now

    again = reinstalled.decide(**MORNING)
    delayed = app.decide(time_of_day="evening", at=minute(30).isoformat(), report=sensed())

    assert (again["kind"], again["reason"]) == ("dont_send", "late")
    assert (delayed["kind"], delayed["reason"]) == ("no_decision", "late")
    assert app.flush()
    assert (study.count("decisions"), study.count("reports")) == (1, 2)


def test_a_refusal_gives_its_reason_and_a_conflict_the_standing_decision(service, install):
    study = service.study(**ALWAYS)
    app = install(study)
    expect(study.decide(1, sensed(steps=1)), 201)

    assert app.decide(**MORNING)["kind"] == "send"
    assert app.decide(**MORNING)["reason"] == "already_shown"
    assert app.decide(time_of_day="evening")["reason"] == "invalid_input"
    assert app.flush()
    assert study.count("reports") == 2
    assert {one["code"] for one in app.set_aside()} == {"conflicting_report"}


@pytest.mark.parametrize("stop", ["pause", "opt-out", "withdraw", "token"])
def test_what_is_held_is_shown_offline_until_the_phone_hears_of_a_stop(
    service, network, install, stop
):
    study = service.study(**ALWAYS)
    study.enrol("other")
    app = install(study)
    assert app.fetch_ahead(state={"steps": 1}) == 4
    network.fate = lambda _: "dropped"
    assert app.decide(**MORNING, retry=False)["kind"] == "send"
    assert app.decide(**MORNING, retry=False)["reason"] == "already_shown"
    move(study, app, app.now + timedelta(hours=1))
    token = expect(study.staff(stop), 200).get("token")

    network.fate = lambda _: "arrives"
    app.flush()
    network.fate = lambda _: "dropped"

    assert app.decide(time_of_day="evening", retry=False)["kind"] == "no_decision"
    assert app.status(deadline=0.05) == {"error": "no_answer"}
    if token:
        network.fate = lambda _: "arrives"
        assert install(study, token=token).flush()
        assert study.count("reports") == 2


@pytest.mark.parametrize("contact", ["decide", "reward"])
def test_any_contact_brings_word_of_an_end_that_is_still_to_come(
    service, network, install, contact
):
    study = service.study(**ALWAYS)
    app = install(study)
    app.fetch_ahead(state={"steps": 1})
    if contact == "reward":
        app.decide(**MORNING)
    expect(study.staff("amend", consent_end_date="2027-01-04"), 200)

    app.decide(**MORNING) if contact == "decide" else app.reward(1, 1)

    network.fate = lambda _: "dropped"
    move(study, app, minute(0, 2))
    assert app.decide(**MORNING, retry=False)["kind"] == "no_decision"


@pytest.mark.parametrize("is_held", [True, False])
def test_being_unavailable_offline_is_recorded_however_late(service, network, install, is_held):
    study = service.study(**ALWAYS)
    app = install(study)
    if is_held:
        app.fetch_ahead(state={"steps": 1})
    network.fate = lambda _: "dropped"
    assert app.decide(**MORNING, available=False, retry=False)["kind"] != "send"
    move(study, app, minute(0, 4))
    network.fate = lambda _: "arrives"

    assert app.flush()

    first = study.export()[0]
    expected = ("decided", "0", "requested") if is_held else ("reported", "0", "")
    assert (first["status"], first["available"], first["unavailable_reason"]) == expected
    assert (study.count("deliveries"), app.set_aside()) == (0, [])


def test_a_held_message_that_an_event_cancelled_is_not_shown(service, network, install):
    components = {"walk": {"times_of_day": ["evening"]}, "sit": {"triggered": True}}
    study = service.study(**ALWAYS, components=components, max_messages_per_day=1)
    expect(study.staff("amend", notification_times={"evening": "20:00"}), 200)
    app = install(study)
    app.fetch_ahead(state={"steps": 1})
    assert app.decide(component="sit", report=sensed())["kind"] == "send"
    network.fate = lambda _: "dropped"

    evenings = []
    for day in (1, 2):
        move(study, app, minute(720, day))
        evenings.append(app.decide(time_of_day="evening", retry=False)["kind"])

    assert evenings == ["no_decision", "send"]


def test_a_report_by_a_slow_clock_is_set_aside_even_once_the_clock_is_right(service, install):
    study = service.study(**ALWAYS)
    app = install(study)
    assert app.decide(**MORNING)["kind"] == "send"
    expect(study.set_clock(minute(720, 4)), 200)
    app.now = minute(720)

    assert app.decide(time_of_day="evening", report=sensed(7))["reason"] == "wrong_clock"
    app.now = minute(720, 4)
    assert app.flush()

    assert study.count("rewards") == 0
    assert [item["code"] for item in app.set_aside()] == ["wrong_clock"]


@pytest.mark.parametrize("status", [400, 403, 404])
def test_a_proxys_bare_refusal_loses_nothing(service, network, install, status):
    study = service.study(**ALWAYS)
    app = install(study)
    assert app.decide(**MORNING)["kind"] == "send"
    network.fate = lambda _: status
    app.reward(1, 4)

    assert app.decide(time_of_day="evening", retry=False)["reason"] == f"http_{status}"
    assert not app.flush(retry=False)

    network.fate = lambda _: "arrives"
    assert app.flush()
    assert (study.trace(1)["reward"], study.count("reports"), app.set_aside()) == (4, 2, [])


def test_an_answer_for_another_participant_is_no_answer(service, network, install):
    app = install(service.study(**ALWAYS))
    network.fate = lambda _: "misdirected"

    result = app.decide(**MORNING, retry=False)

    assert (result["kind"], app.waiting()) == ("no_decision", 1)
    assert "another participant" in result["detail"]


def test_an_answer_that_trickles_in_is_given_up_at_the_deadline(service, network, install):
    app = install(service.study(**ALWAYS))
    network.fate = lambda _: "trickles"

    assert app.decide(**MORNING, deadline=0.3)["reason"] == "no_answer"
    assert "trickled to its end" not in network.fates


@pytest.mark.parametrize(("send", "deliveries"), [("never", 0), ("always", 1)])
def test_a_lost_answer_is_a_failed_delivery_only_if_it_had_a_message(
    service, network, install, send, deliveries
):
    study = service.study(**ALWAYS | {"send": send})
    app = install(study)
    network.fate = lambda _: "answer lost"
    assert app.decide(**MORNING, retry=False)["kind"] == "no_decision"
    network.fate = lambda _: "arrives"

    assert app.flush()

    assert (study.count("deliveries"), app.set_aside(), app.notices) == (deliveries, [], [])


def stored_sizes(folder):
    """Of each document that either client has stored."""
    if not (folder / "phone").exists():
        return [path.stat().st_size for path in folder.glob("phone.*")]
    with closing(sqlite3.connect(folder / "phone")) as db:
        return [size for (size,) in db.execute("SELECT length(value) FROM rebandit")]


@pytest.mark.slow
def test_a_long_outbox_is_kept_in_small_documents_through_kills(
    service, network, install, tmp_path
):
    study = service.study(**SENSING, days=100, extra_fields="keep")
    expect(study.set_clock(minute(0, 101)), 200)
    app, deaths = install(study), Counter()

    def surely(method, write, **named):
        app.die_at_write = write
        try:
            return getattr(app, method)(**named)
        except Killed:
            deaths[method] += 1

    network.fate = lambda _: "dropped"
    for index in range(1, 161):
        report = sensed() | {"diary": "x" * 15_000}
        # A report is saved by its first two moments of writing. The later ones move pages.
        surely("report", index % 40 == 20 and 3 + index // 40, **point(index), report=report)
    assert app.waiting() == 160
    assert max(stored_sizes(tmp_path)) < 500_000 < sum(stored_sizes(tmp_path)) / 4
    expect(study.staff("withdraw"), 200)
    network.fate = lambda _: "arrives"
    assert app.flush()
    assert max(stored_sizes(tmp_path)) < 500_000
    assert [item["body"]["day"] for item in app.set_aside()] == sorted([*range(1, 81)] * 2)

    expect(study.staff("reinstate"), 200)
    app.restore_set_aside()
    for write in range(1, 7):
        surely("flush", write)
    assert app.flush()

    in_order = "SELECT index FROM reports WHERE study_id = :study ORDER BY sequence"
    assert [index for (index,) in study.sql(in_order)] == list(range(1, 161))
    assert (app.waiting(), app.set_aside(), deaths["flush"]) == (0, [], 6)
