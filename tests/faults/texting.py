"""Two live trials in which the service sends the texts, one by SMS and one by a webhook.

The stand-ins refuse, hang and drop throughout, and each round of texts meets one more fault.

python -m tests.faults.texting [FAULTS [PARTICIPANTS [SEED]]]
"""

import random
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import timedelta
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import psutil

from tests.faults.rig import Rig
from tests.harness import START, Service, wait_for
from tests.moved_clock import MovedClock
from tests.processes import run
from tests.service.channels.texting import PROTOCOL, phone_of, texting_study
from tests.stand_ins.server import ACCEPT, DROP, HANG, LOSE, TAKE_AND_FAIL, refuse
from tests.stand_ins.twilio import Twilio, new_sid
from tests.stand_ins.webhook import WebhookReceiver

# A day has four rounds: a point, its question, the other point, and its question.
ROUNDS = [timedelta(hours=hours) for hours in (1, 2, 10, 11)]  # after START, which is 08:00
FAULTS = (
    "kill_in_mid_decision",
    "kill_in_mid_send",
    "kill_in_mid_send",
    "crash_postgres_in_mid_send",
    "stay_down_past_the_expiry",
    "cut_database_connections_in_mid_send",
    "overtake_a_hanging_send",
    "hang_past_the_timeout",
)
MISHAPS = [*[ACCEPT] * 12, refuse(429, 20429), refuse(429, 20429), refuse(503)]
MISHAPS += [refuse(400, 21211), TAKE_AND_FAIL, DROP, LOSE]
PAST_AN_ABANDONED_SEND = timedelta(seconds=65)
HANGING_AT_ONCE = 2

_IS_DUE = """
SELECT FROM wakeups WHERE due_at <= :now UNION ALL SELECT FROM outbox WHERE due_at <= :now
"""
_UNFINISHED = "SELECT status FROM outbox WHERE due_at IS NOT NULL AND send_at <= :now"


class TextingTrials:
    def __init__(self, stack, rng, people, days, pooled):
        self.rng, self.people, self.days = rng, people, days
        self.twilio = stack.enter_context(Twilio())
        self.receiver = stack.enter_context(WebhookReceiver())
        self.stand_ins = (self.twilio, self.receiver)
        self.clock = MovedClock(Path(stack.enter_context(TemporaryDirectory())) / "clock")
        self.clock.set(START)
        settings = {"test_clock": self.clock.path, "tick_seconds": 0.2, "send_timeout_seconds": 8}
        self.rig = Rig(rng, stack, pooled, **self.twilio.settings, **settings)
        self.service = Service(self.rig.proxy.url, self.rig.database.embedded.url())
        stack.callback(self.service.http.close)
        protocol = PROTOCOL | {"days": days, "fixed_probability": 0.8}
        self.sms, self.hook = (
            texting_study(self.service, name, people, **protocol) for name in ("sms", "hook")
        )
        self.twilio.connect(self.sms)
        self.receiver.connect(self.hook)
        for stand_in in self.stand_ins:
            stand_in.usually = lambda: rng.choice(MISHAPS)
        self.cut_off = Counter()  # the sends that were under way when their instance died
        self.reported = set()  # the ids of the SMS that Twilio has called delivered
        self.answers = {}  # by the id of the question
        self._sms_seen = 0

    def kill_in_mid_decision(self, moment):
        """Its decision is written by then, and its texts are not."""
        self.rig.kill_in_mid_write("INSERT INTO", "outbox", lambda: self.clock.set(moment))

    def kill_in_mid_send(self, moment):
        self._begin_and_hang(moment)
        ports, senders = [stand_in.port for stand_in in self.stand_ins], []
        for instance in self.rig.instances:
            if processes := instance.processes_connected_to(ports):
                for process in processes:  # a crowd's texts are sent by a process of their own
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                instance.kill()
                senders.append(instance)
        sending = self.service.sql("SELECT study_id FROM outbox WHERE status = 'sending'")
        self.cut_off.update(study for (study,) in sending)
        for instance in senders:
            instance.start()

    def crash_postgres_in_mid_send(self, moment):
        """The sends succeed, and that cannot be stored."""
        self._begin_and_hang(moment)
        self.rig.database.crash()
        self._release()
        self.rig.database.start()

    def cut_database_connections_in_mid_send(self, moment):
        self._begin_and_hang(moment)
        self._release()
        self.rig.cut_database_connections()
        self.rig.cut_client_connections()

    def overtake_a_hanging_send(self, moment):
        """An instance is so slow that its sends count as abandoned, and then they succeed."""
        self._begin_and_hang(moment)
        self._move_past_abandoned_sends()
        self._wait_until_nothing_is_due()

    def hang_past_the_timeout(self, moment):
        self._begin_and_hang(moment)
        wait_for(lambda: not self.service.sql("SELECT FROM outbox WHERE status = 'sending'"))

    def stay_down_past_the_expiry(self, moment):
        for instance in self.rig.instances:
            instance.kill()
        self.clock.set(moment + timedelta(minutes=31))
        for instance in self.rig.instances:
            instance.start()

    def _begin_and_hang(self, moment):
        for stand_in in self.stand_ins:
            stand_in.then(*[HANG] * HANGING_AT_ONCE)
        self.clock.set(moment)
        wait_for(lambda: all(each.hanging >= HANGING_AT_ONCE for each in self.stand_ins))

    def _release(self):
        for stand_in in self.stand_ins:
            stand_in.release()
        wait_for(lambda: not any(stand_in.hanging for stand_in in self.stand_ins))

    def _wait_until_nothing_is_due(self):
        wait_for(lambda: not self.service.sql(_IS_DUE, now=self.clock.now()))

    def _move_past_abandoned_sends(self):
        self.clock.set(self.clock.now() + PAST_AN_ABANDONED_SEND)

    def finish_round(self):
        """Let the time for each repeat come, until every text so far has an end."""
        self._release()
        self._wait_until_nothing_is_due()
        while self.service.sql(_UNFINISHED, now=self.clock.now()):
            self._move_past_abandoned_sends()
            self._wait_until_nothing_is_due()

    def call_back(self):
        """Twilio reports on most new SMS, and people answer: all at once, and each twice."""
        new = self.twilio.messages[self._sms_seen :]
        self._sms_seen += len(new)
        calls = []
        for sms in new:
            if self.rng.random() < 0.7:
                self.reported.add(sms.our_id)
                calls += [(self.twilio.report, sms, status) for status in ("sent", "delivered")]
            if sms.body == PROTOCOL["question"]["text"] and self.rng.random() < 0.7:
                answer = self.answers[sms.our_id] = self.rng.choice("12")
                calls.append((self.twilio.reply, sms.to, answer, new_sid()))
        calls = self.rng.sample(calls * 2, 2 * len(calls))
        with ThreadPoolExecutor(4) as threads:
            called = threads.map(lambda call: wait_for(lambda: _is_taken(*call)), calls)
            self.rig.cut_client_connections()
            self.rig.cut_database_connections()
            list(called)

    def close_the_last_questions(self):
        self.clock.set(self.clock.now() + timedelta(hours=2, minutes=1))
        self._wait_until_nothing_is_due()


def _is_taken(call, *arguments):
    """As Twilio does, it tries again only after a 5xx or a cut connection."""
    with suppress(httpx.TransportError):
        answer = call(*arguments)
        assert answer.is_success or answer.status_code == 503, answer.text
        return answer.is_success


def _outbox_of(study):
    return {row.id: row for row in study.sql("SELECT * FROM audit.outbox WHERE study_id = :study")}


def _place(text):
    return text.participant_id, text.index, text.type


def check_records(trials, study, taken_ids):
    """Each point has its decision, and each text an end that agrees with what really went."""
    decisions = study.sql("SELECT * FROM decisions WHERE study_id = :study")
    points = [
        (f"p{person}", index)
        for person in range(1, trials.people + 1)
        for index in range(1, 2 * trials.days + 1)
    ]
    assert sorted((row.participant_id, row.index) for row in decisions) == sorted(points)
    assert {row.unavailable_reason for row in decisions} <= {None, "stale"}
    messages = {(row.participant_id, row.index) for row in decisions if row.action}
    texts = _outbox_of(study)
    due = [(*point, "message") for point in messages] + [(*point, "question") for point in points]
    assert sorted(map(_place, texts.values())) == sorted(due), "a text has no record, or two"
    told = study.sql("SELECT participant_id, index FROM deliveries WHERE study_id = :study")
    assert set(map(tuple, told)) == messages, "a message has no delivery"
    assert taken_ids <= texts.keys(), "something was sent without a record"
    for text in texts.values():
        if text.id in taken_ids:
            assert text.may_have_gone, f"it went, and the record denies that: {text}"
            assert text.status in ("sent", "delivered", "unknown", "expired"), text
        else:
            assert text.status in ("unknown", "failed", "expired"), f"it never went: {text}"
    verified = run("rebandit", "verify", study.id, database_url=trials.rig.url)
    assert "Everything matches" in verified.stdout, verified.stdout + verified.stderr
    return len(decisions), sum(row.unavailable_reason == "stale" for row in decisions)


def check_sms(trials):
    texts, sent = _outbox_of(trials.sms), trials.twilio.messages
    doubled = [id_ for id_, times in Counter(sms.our_id for sms in sent).items() if times > 1]
    assert not doubled, "an SMS was sent twice"
    for sms in sent:
        assert sms.to == phone_of(texts[sms.our_id].participant_id)
    assert {text.id for text in texts.values() if text.status == "delivered"} == (
        trials.reported | trials.answers.keys()
    )
    rewards = trials.sms.sql(
        "SELECT participant_id, index, reward FROM audit.rewards WHERE study_id = :study"
    )
    assert sorted(map(tuple, rewards)) == sorted(
        (*_place(texts[id_])[:2], PROTOCOL["question"]["answers"][answer])
        for id_, answer in trials.answers.items()
    ), "an answer was lost, or stored twice"
    return {
        "SMS, none sent twice": len(sent),
        "SMS that stay unknown": sum(text.status == "unknown" for text in texts.values()),
        "answers by SMS, each stored once": len(rewards),
    }


def check_webhooks(trials):
    texts, posts = _outbox_of(trials.hook), trials.receiver.posts
    for post in posts:
        data = post.body["data"]
        place = data["participant_id"], data["index"], post.body["type"]
        assert place == _place(texts[post.id]), "a webhook was repeated under another id"
    ids = {post.id for post in posts}
    assert len({(post.id, post.content) for post in posts}) == len(ids), "a repeat differed"
    given_up = [text for text in texts.values() if text.status != "sent"]
    assert not [text for text in given_up if text.attempts < 3], "a webhook was not repeated"
    return {"webhooks, each under one id": len(ids), "their repeats": len(posts) - len(ids)}


def texting_run(faults=32, people=30, seed=0, pooled=False):
    days = -(-faults // len(ROUNDS))
    moments = [START + timedelta(days=day) + hours for day in range(days) for hours in ROUNDS]
    with ExitStack() as stack:
        people = max(people, 8)  # so that every round has texts to hang
        trials = TextingTrials(stack, random.Random(seed), people, days, pooled)
        for moment, fault in zip(moments, cycle(FAULTS), strict=False):
            getattr(trials, fault)(moment)
            trials.finish_round()
            trials.call_back()
        trials.close_the_last_questions()
        by_sms = check_records(trials, trials.sms, {sms.our_id for sms in trials.twilio.messages})
        posted = {post.id for post in trials.receiver.posts if post.taken}
        by_webhook = check_records(trials, trials.hook, posted)
        for study in (trials.sms, trials.hook):
            assert study.sql("SELECT FROM incidents WHERE study_id = :study AND kind = :kind",
                             kind="channel_failing"), "staff were not told"  # fmt: skip
        return {
            "faults": len(moments),
            "SMS under way when their instance was killed": trials.cut_off["sms"],
            "webhooks under way then": trials.cut_off["hook"],
            "points, each with its record": by_sms[0] + by_webhook[0],
            "of which stale, after downtime": by_sms[1] + by_webhook[1],
            **check_sms(trials),
            **check_webhooks(trials),
        }


if __name__ == "__main__":
    for name, value in texting_run(*map(int, sys.argv[1:])).items():
        print(f"{name:48}{value}")
