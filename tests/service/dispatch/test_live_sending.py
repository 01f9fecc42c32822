"""Live studies, with real schedulers, on a clock that the test sets."""

from collections import Counter
from datetime import timedelta

import pytest

from app.service.backups import dumps
from app.service.dispatch import dispatcher
from app.service.dispatch.attempts import begin_attempt
from app.service.dispatch.replies import forget_unknown_numbers
from app.service.dispatch.sending import send_due
from app.service.dispatch.visiting import visit_due
from app.service.monitoring.watch import run_monitors
from app.settings import Settings
from app.store.participants import ParticipantKey
from tests.commands import rebandit
from tests.harness import START, Study, expect, held_inserts, running_service, wait_for
from tests.messy import assert_verifies
from tests.stand_ins.server import ACCEPT, DROP, HANG, TAKE_AND_FAIL, refuse
from tests.stand_ins.twilio import Twilio
from tests.stand_ins.webhook import WebhookReceiver
from tests.texting import ALWAYS, PHONE, at, decisions, incidents, outbox, reasons, reply

NEVER = 3_600
OFTEN = 0.05


class Clock:
    def __init__(self):
        self.now = START

    def __call__(self):
        return self.now


class ByHand:
    """A live study whose deciding and sending happen only when the test says."""

    def __init__(self, start_service, **settings):
        self.clock = Clock()
        self.service = start_service(live_time=self.clock, tick_seconds=NEVER, **settings)
        self.settings = Settings(**settings)
        self.study = self.service.study(clock="live", **ALWAYS)
        self.stored = self.service.runtime.study(self.study.id)
        expect(self.study.staff("amend", contact={"phone": PHONE}), 200)

    def decide(self, day, clock_time):
        self.clock.now = at(day, clock_time)
        visit_due(self.service.runtime, self.stored, lambda: True)

    def run(self, day, clock_time):
        self.decide(day, clock_time)
        send_due(self.service.runtime, self.settings, self.stored, lambda: True)

    def crash_in_mid_send(self):
        """The text leaves, and nothing records the answer."""
        key = ParticipantKey(self.study.id, "p1")
        attempt = begin_attempt(self.service.runtime, self.settings, key)
        attempt.channel.send(attempt.outgoing)

    def deliveries(self, index=1):
        return [row["status"] for row in self.study.trace(index)["deliveries"]]

    def ongoing(self):
        run_monitors(self.service.runtime, self.stored)
        return [row["kind"] for row in self.study.items("/incidents") if not row["ended_at"]]


@pytest.fixture
def receiver():
    with WebhookReceiver() as running:
        yield running


@pytest.fixture
def twilio():
    with Twilio() as running:
        yield running


@pytest.fixture
def by_webhook(start_service, receiver):
    live = ByHand(start_service)
    receiver.connect(live.study)
    return live


@pytest.fixture
def by_sms(start_service, twilio):
    live = ByHand(start_service, **twilio.settings)
    twilio.connect(live.study)
    return live


def enrol_many(study, people):
    rows = "".join(f"r{number},{START.date()}\n" for number in range(people - 1))
    path = f"{study.path}/participants/import"
    assert study.service.http.post(path, content=f"id,start_date\n{rows}").is_success


def count_with(study, status):
    query = "SELECT count(*) FROM outbox WHERE study_id = :study AND status = :status"
    return study.sql(query, status=status)[0][0]


def test_several_instances_decide_each_point_once_and_send_each_text_once(start_service, receiver):
    clock = Clock()
    first, *_ = (start_service(live_time=clock, tick_seconds=OFTEN) for _ in range(3))
    study = first.study(clock="live", **ALWAYS | {"question": None})
    receiver.connect(study)
    enrol_many(study, 40)
    clock.now = at(1, "09:00")
    wait_for(lambda: count_with(study, "sent") == 40)

    assert set(Counter(post.id for post in receiver.posts).values()) == {1}
    assert study.count("decisions") == study.count("deliveries") == len(receiver.posts) == 40
    assert_verifies(study)


@pytest.mark.slow
def test_a_crowd_is_decided_and_sent_by_processes_of_their_own(start_service, twilio, monkeypatch):
    monkeypatch.setattr(dispatcher, "_do", lambda *_: 0)  # in this process only
    clock = Clock()
    service = start_service(live_time=clock, tick_seconds=OFTEN, **twilio.settings)
    study = service.study(clock="live", **ALWAYS)
    twilio.connect(study)
    expect(study.staff("pause"), 200)
    clock.now = at(1, "09:00")
    for number in range(5):
        study.enrol(f"r{number}", contact={"phone": f"+1202555011{number}"})
    monkeypatch.setattr(dispatcher, "CROWD", 1)
    wait_for(lambda: count_with(study, "sent") == 5)

    assert len({sms.to for sms in twilio.messages}) == len(twilio.requests) == 5


def test_a_hanging_channel_delays_neither_deciding_nor_an_emergency_stop(start_service, receiver):
    clock = Clock()
    service = start_service(live_time=clock, tick_seconds=OFTEN, send_timeout_seconds=30)
    study = service.study(clock="live", **ALWAYS)
    receiver.connect(study)
    receiver.usually = HANG
    enrol_many(study, 20)
    clock.now = at(1, "09:00")
    wait_for(lambda: study.count("decisions") == 20 and receiver.hanging == 16)

    expect(study.change("pause"), 200)
    receiver.release()
    wait_for(lambda: (count_with(study, "sent"), count_with(study, "stopped")) == (16, 4))
    assert len(receiver.posts) == 16


def test_an_emergency_stop_pushes_a_stuck_decision_aside(start_service, receiver):
    clock = Clock()
    service = start_service(live_time=clock, tick_seconds=OFTEN)
    study = service.study(clock="live", **ALWAYS)
    receiver.connect(study)
    with held_inserts(service, "outbox") as wait_for_one:
        clock.now = at(1, "09:00")
        wait_for_one()
        expect(study.change("pause"), 200)

    assert wait_for(lambda: reasons(study)) == {1: "study_paused"}
    assert (receiver.posts, outbox(study)) == ([], {})


@pytest.mark.parametrize("stop", ["pause", "opt-out", "withdraw"])
def test_a_stop_between_deciding_and_sending_holds_and_the_point_stays_randomised(
    by_webhook, receiver, stop
):
    by_webhook.decide(1, "09:00")
    expect(by_webhook.study.staff(stop), 200)
    by_webhook.run(1, "09:00")

    assert (receiver.posts, by_webhook.deliveries()) == ([], ["stopped"])
    assert [(row["available"], row["action"]) for row in decisions(by_webhook.study)] == [(True, 1)]
    assert_verifies(by_webhook.study)


def test_after_downtime_old_points_are_stale_and_nobody_gets_a_burst(by_webhook, receiver):
    study = by_webhook.study
    by_webhook.run(1, "09:00")
    by_webhook.run(1, "11:00")
    by_webhook.run(3, "12:00")

    assert reasons(study) == {1: None, 2: "stale", 3: "stale", 4: "stale", 5: "stale"}
    sent = [(body["type"], body["data"]["index"]) for body in receiver.messages]
    assert sent == [("message", 1), ("question", 1), ("question", 5)]
    assert study.trace(1)["reward"] is None  # its answer may have come while the service was down
    assert incidents(study) == ["late_points"]
    assert_verifies(study)


def test_a_point_that_is_only_a_little_late_is_still_randomised(by_webhook, receiver):
    by_webhook.run(1, "09:29")
    assert reasons(by_webhook.study) == {1: None}
    assert receiver.messages[0]["data"]["expires_at"] == at(1, "09:30").isoformat()


def test_a_point_whose_day_has_just_closed_is_recorded_as_stale(by_webhook):
    expect(by_webhook.study.amend(late_hours=0, dispatch={"times": {"evening": "23:50"}}), 201)
    by_webhook.run(1, "09:00")
    by_webhook.run(2, "00:05")
    assert reasons(by_webhook.study) == {1: None, 2: "stale"}
    assert_verifies(by_webhook.study)


def test_a_webhook_is_repeated_under_one_id_until_it_expires(by_webhook, receiver):
    receiver.usually = refuse(503, retry_after=600)
    for clock_time in ("09:00", "09:09", "09:10", "09:20", "09:30", "09:40"):
        by_webhook.run(1, clock_time)
    assert list(Counter(post.id for post in receiver.posts).values()) == [3]
    assert by_webhook.deliveries() == ["failed"]
    assert by_webhook.ongoing() == ["channel_failing"]

    receiver.usually = ACCEPT
    by_webhook.run(1, "11:00")
    assert by_webhook.ongoing() == []


def test_a_webhook_that_a_crash_cut_off_is_repeated(by_webhook, receiver):
    by_webhook.decide(1, "09:00")
    by_webhook.crash_in_mid_send()
    by_webhook.run(1, "09:00")
    assert len(receiver.posts) == 1
    by_webhook.run(1, "09:02")

    assert (len(receiver.posts), len(receiver.messages)) == (2, 1)
    assert by_webhook.deliveries() == ["sent"]


def test_without_a_channel_texts_wait_and_staff_are_told(start_service, receiver):
    live = ByHand(start_service)
    live.run(1, "09:00")
    assert incidents(live.study) == ["channel_failing"]
    receiver.connect(live.study)
    live.run(1, "09:05")
    assert live.deliveries() == ["sent"]


@pytest.mark.parametrize("fault", [DROP, TAKE_AND_FAIL, "crash"])
def test_an_sms_with_an_unknown_result_never_goes_again_and_a_callback_settles_it(
    by_sms, twilio, fault
):
    by_sms.decide(1, "09:00")
    if fault == "crash":
        by_sms.crash_in_mid_send()
    else:
        twilio.then(fault)
    for clock_time in ("09:00", "09:02", "09:20"):
        by_sms.run(1, clock_time)
    (sms,) = twilio.messages
    assert by_sms.deliveries() == ["unknown"]

    for status in ("delivered", "sent", "delivered", "undelivered"):
        assert twilio.report(sms, status).is_success
    assert by_sms.deliveries() == ["unknown", "delivered"]
    assert by_sms.study.export()[0]["delivery"] == "delivered"
    assert_verifies(by_sms.study)


def test_an_sms_that_was_not_processed_goes_again(by_sms, twilio):
    twilio.then(refuse(429, 20429))
    by_sms.run(1, "09:00")
    by_sms.run(1, "09:01")
    assert (len(twilio.requests), len(twilio.messages), by_sms.deliveries()) == (2, 1, ["sent"])
    assert incidents(by_sms.study) == []


def test_a_question_that_did_not_arrive_is_not_unanswered(by_sms, twilio):
    by_sms.run(1, "09:00")
    by_sms.run(1, "11:00")
    twilio.report(twilio.messages[-1], "undelivered", 30003)
    by_sms.run(1, "14:00")
    assert by_sms.study.trace(1)["reward"] is None


def test_a_number_that_the_provider_has_blocked_is_opted_out(by_sms, twilio):
    twilio.blocked.add(PHONE)
    by_sms.run(1, "09:00")
    assert by_sms.study.get("/participants/p1")["opted_out"]
    assert by_sms.deliveries() == ["stopped"]


def test_staff_hear_of_a_missing_number_before_any_message(by_sms, twilio):
    by_sms.study.enrol("p2")
    assert by_sms.ongoing() == ["no_phone_number"]
    by_sms.run(1, "09:00")
    expect(by_sms.study.staff("amend", "p2", contact={"phone": "+12025550102"}), 200)
    by_sms.run(1, "09:05")

    assert [sms.to for sms in twilio.messages] == [PHONE, "+12025550102"]
    assert by_sms.ongoing() == []


def test_an_unknown_numbers_reply_is_kept_for_a_month_or_until_its_owner_is_erased(by_sms, twilio):
    study = by_sms.study
    for phone in ("+12025550102", "+12025550102", "+12025550103"):
        assert twilio.reply(phone, "who is\x00this?", sid=f"SM{phone[-3:]:0>32}").is_success
    assert [row["phone"] for row in study.items("/inbox")] == ["+12025550103", "+12025550102"]

    study.enrol("p2", contact={"phone": "+12025550102"})
    expect(study.staff("erase", "p2", confirm="p2"), 200)
    forget_unknown_numbers(by_sms.service.runtime)
    assert study.count("replies") == 1
    by_sms.clock.now += timedelta(days=31)
    forget_unknown_numbers(by_sms.service.runtime)
    assert study.count("replies") == 0


def test_metrics_show_what_is_overdue(by_webhook):
    by_webhook.decide(1, "09:00")
    by_webhook.clock.now = at(1, "14:01")
    lines = by_webhook.service.http.get("/metrics").text.splitlines()
    values = {line.partition("{")[0]: line.rpartition(" ")[2] for line in lines}
    assert values["rebandit_unsent_texts"] == "2.0"
    assert values["rebandit_dispatch_delay_seconds"] == "60.0"


def test_after_any_restore_nothing_goes_until_staff_resume_and_nothing_twice(
    by_webhook, receiver, empty_database, tmp_path, monkeypatch
):
    by_webhook.decide(1, "09:00")
    url = by_webhook.service.runtime.database_url
    with monkeypatch.context() as patched:
        patched.setattr("app.service.backups.dumps.load", loaded_as_of(at(1, "09:00")))
        patched.setattr("app.service.backups.restoring.system_time", lambda: at(1, "21:00"))
        rebandit("db", "backup", tmp_path / "dump", database_url=url)
        for clock_time in ("09:00", "11:00", "18:00", "20:00"):
            by_webhook.run(1, clock_time)
        rebandit("db", "restore", tmp_path / "dump", database_url=empty_database)

    clock = by_webhook.clock
    clock.now = at(1, "21:00")
    with running_service(empty_database, clock, tick_seconds=OFTEN) as service:
        study = Study(service, by_webhook.study.id)
        assert study.get()["status"] == "paused"
        wait_for(lambda: reasons(study) == {1: None, 2: "lost"})
        assert outbox(study) == {(1, "message"): "unknown", (1, "question"): "unknown"}
        assert reply(study, "1")["meaning"] == "no_question"
        expect(study.change("resume"), 200)
        clock.now = at(2, "09:00")
        wait_for(lambda: outbox(study).get((3, "message")) == "sent")
        assert study.trace(1)["reward"] is None
        assert_verifies(study)
    assert len(receiver.posts) == len(receiver.messages) == 5


def loaded_as_of(taken_at):
    """A backup says its real time, which the test's clock does not show."""
    load = dumps.load
    return lambda *arguments: load(*arguments) and taken_at
