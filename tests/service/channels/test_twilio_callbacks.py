"""From a point to an SMS, and from Twilio's callbacks to the trial's records."""

from contextlib import ExitStack
from datetime import timedelta
from itertools import permutations
from urllib.parse import urlencode, urlsplit

import httpx
import pytest

from tests.harness import START, expect, refusal, running_service, wait_for
from tests.service.channels.texting import PROTOCOL, phone_of, texting_study
from tests.stand_ins.server import DROP
from tests.stand_ins.twilio import ACCOUNT_SID, PUBLIC_URL, SENDER, Twilio, new_sid, signature_of

PHONE = phone_of("p1")
MESSAGE_HOUR, QUESTION_HOUR = 1, 2  # after START


class Trial:
    """A live study that sends a message at every point, on a clock that the test moves."""

    def __init__(self, stack, database, study_id="walk", people=1, **settings):
        self.now = START
        self.twilio = stack.enter_context(Twilio())
        settings = self.twilio.settings | {"tick_seconds": 0.05} | settings
        self.service = stack.enter_context(running_service(database, lambda: self.now, **settings))
        self.study = texting_study(self.service, study_id, people, fixed_probability=1)
        self.twilio.connect(self.study)

    def go_to(self, hour):
        self.now = START + timedelta(hours=hour)
        due = "SELECT FROM wakeups WHERE due_at <= :now UNION ALL "
        due += "SELECT FROM outbox WHERE due_at <= :now OR status = 'sending'"
        wait_for(lambda: not self.service.sql(due, now=self.now))

    def ask(self):
        self.go_to(MESSAGE_HOUR)
        self.go_to(QUESTION_HOUR)

    def entries(self, who="p1"):
        return self.study.get(f"/participants/{who}/conversation")["entries"]

    def incidents(self):
        return [incident["kind"] for incident in self.study.items("/incidents")]


@pytest.fixture
def start(database):
    with ExitStack() as stack:
        yield lambda **options: Trial(stack, database, **options)


@pytest.mark.parametrize(
    ("settings", "public"),
    [
        ({}, PUBLIC_URL),
        ({"root_path": "/trials"}, f"{PUBLIC_URL}/trials"),
        ({"root_path": "/a", "public_url": f"{PUBLIC_URL}:8443/a/"}, f"{PUBLIC_URL}:8443/a"),
    ],
)
def test_a_text_is_delivered_and_its_answer_becomes_the_reward(start, settings, public):
    trial = start(study_id="Zoë's walk #1 + 50%", **settings)
    trial.ask()
    message, question = trial.twilio.messages
    assert (message.to, message.body) == (PHONE, "Time for a short walk?")
    assert (message.validity_period, question.validity_period) == (30 * 60, 120 * 60)
    assert question.body == PROTOCOL["question"]["text"]
    assert trial.twilio.replies_url.startswith(f"{public}/v1/studies/Zo%C3%AB")

    assert trial.twilio.report(message, "delivered").status_code == 204
    sid = new_sid()
    answers = [trial.twilio.reply(PHONE, " 1 ", sid) for _ in range(2)]

    for answer in answers:
        assert (answer.status_code, answer.text[-11:]) == (200, "<Response/>")
        assert answer.headers["content-type"].startswith("text/xml")
    first, _, reply = trial.entries()[:3]
    assert (first["status"], reply["meaning"], reply["reward"]) == ("delivered", "answer", 1)
    assert (trial.study.count("rewards"), trial.study.count("replies")) == (1, 1)


def test_a_proxy_may_take_the_root_path_off_and_name_any_host(start):
    trial = start(root_path="/trials")
    url = f"{PUBLIC_URL}/trials/v1/studies/walk/channel/twilio/replies?from=twilio"
    fields = {"MessageSid": new_sid(), "From": PHONE, "To": SENDER, "Body": "Grüße & 🙂 +"}
    headers = {"X-Twilio-Signature": signature_of(url, fields), "Host": "inner:8000"}
    inner = trial.service.url + url.removeprefix(f"{PUBLIC_URL}/trials")

    assert httpx.post(inner, data=fields, headers=headers, trust_env=False).status_code == 200
    assert [reply["text"] for reply in trial.study.items("/inbox")] == ["Grüße & 🙂 +"]


def test_statuses_settle_an_unknown_sms_in_any_order_and_twice(start):
    orders = list(permutations(["queued", "sent", "delivered"]))
    trial = start(people=len(orders) + 1)
    trial.twilio.usually = DROP
    trial.go_to(MESSAGE_HOUR)
    assert trial.entries()[0]["status"] == "unknown"
    by_phone = {sms.to: sms for sms in trial.twilio.messages}

    for number, order in enumerate(orders, 2):
        for status in order * 2:
            trial.twilio.report(by_phone[phone_of(f"p{number}")], status).raise_for_status()
        assert trial.entries(f"p{number}")[0]["status"] == "delivered"
    for status, code in [("undelivered", 30003), ("sent", None)]:
        trial.twilio.report(by_phone[PHONE], status, code).raise_for_status()

    failed = trial.entries()[0]
    assert failed["status"] == "failed"
    assert "30003: the phone cannot be reached" in failed["detail"]
    assert len(trial.twilio.requests) == len(orders) + 1


def test_stop_opts_out_and_start_opts_in(start):
    trial = start()
    trial.twilio.reply(PHONE, "Stop").raise_for_status()
    trial.ask()
    assert trial.twilio.requests == []

    trial.twilio.reply(PHONE, "START").raise_for_status()
    trial.go_to(10)

    assert [sms.to for sms in trial.twilio.messages] == [PHONE]


def test_a_stop_that_only_twilio_heard_opts_out_too(start):
    trial = start()
    trial.twilio.blocked.add(PHONE)
    trial.ask()

    assert len(trial.twilio.requests) == 1
    assert trial.study.get("/participants/p1")["opted_out"] is True


def test_odd_replies_reach_the_inbox(start):
    trial = start()
    for phone, text in [(PHONE, ""), (PHONE, "a\0b"), ("+12025550199", "Who is this?")]:
        trial.twilio.reply(phone, text).raise_for_status()

    stranger, with_nul, picture = trial.study.items("/inbox")
    assert (stranger["phone"], with_nul["text"]) == ("+12025550199", "a\ufffdb")
    assert "no text" in picture["text"]


def test_a_reply_goes_to_the_study_that_has_the_number_now(start):
    trial = start()
    old_address = trial.twilio.replies_url
    expect(trial.study.change("channel/remove"), 200)
    successor = texting_study(trial.service, "next", 1)
    trial.twilio.connect(successor)
    trial.twilio.replies_url = old_address

    trial.twilio.reply(PHONE, "STOP").raise_for_status()

    opted_out = [study.get("/participants/p1")["opted_out"] for study in (trial.study, successor)]
    assert opted_out == [False, True]


def test_a_callback_that_twilio_did_not_sign_changes_nothing(start):
    trial = start()
    url = trial.twilio.replies_url.partition("#")[0]
    stop = {"MessageSid": new_sid(), "From": PHONE, "To": SENDER, "Body": "STOP"}

    def post(fields, signature, to=url):
        headers = {"X-Twilio-Signature": signature} if signature else {}
        answer = trial.service.http.post(
            urlsplit(to).path, content=urlencode(fields), headers=headers
        )
        refusal(answer, 403, "forbidden")

    post(stop, None)  # not even with an admin's key
    post(stop, signature_of(url, stop | {"Body": "1"}))
    post(stop, signature_of(trial.service.url + urlsplit(url).path, stop))
    post(stop, signature_of(url, stop), to=url.replace("walk", "nowhere"))
    post({"MessageStatus": "failed"}, signature_of(url, stop), url.replace("replies", "status/1"))
    assert trial.incidents() == []

    ours = stop | {"AccountSid": ACCOUNT_SID}
    post(ours, signature_of(url, ours, "a token that was replaced"))
    assert trial.incidents() == ["callback_refused"]
    assert trial.study.count("replies") == 0


def test_a_service_without_an_account_refuses_every_callback(study):
    headers = {"X-Twilio-Signature": signature_of("", {}, token="")}
    answer = study.service.http.post(f"{study.path}/channel/twilio/replies", headers=headers)

    refusal(answer, 403, "forbidden")


def test_the_admin_sees_what_twilio_said_of_the_last_test(start):
    trial = start()
    for _ in range(2):
        expect(trial.study.post("/channel/test", {"to": "+12025550199"}), 200)
    earlier, last = trial.twilio.messages

    trial.twilio.report(earlier, "failed").raise_for_status()
    assert trial.study.get("/channel")["test_report"] is None
    for status in ("delivered", "sent"):
        trial.twilio.report(last, status).raise_for_status()

    assert trial.study.get("/channel")["test_report"] == "Twilio reports it as delivered"
