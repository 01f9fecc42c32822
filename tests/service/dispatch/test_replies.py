"""A reply is an answer, a wish to stop or start, or something for staff to read."""

import pytest

from app.service.audit.fingerprints import take_fingerprint
from app.store.audit.staff_actions import Actor
from tests.harness import FORCE, bearer, expect, refusal
from tests.messy import assert_verifies, mismatches_in
from tests.stand_ins.server import refuse
from tests.stand_ins.webhook import WebhookReceiver
from tests.texting import ALWAYS, PHONE, QUESTION, decisions, go, incidents, outbox, reasons, reply

WORDS = "it is me, Zq, and I feel unwell"


@pytest.fixture
def asked(service):
    """A study in which the first question is open."""
    study = service.study(**ALWAYS)
    go(study, 1, "11:00")
    return study


def inbox(study):
    return [(row["meaning"], row["text"]) for row in study.items("/inbox")]


def test_a_repeat_changes_nothing_and_another_text_under_its_id_is_refused(asked):
    first = reply(asked, "1", reply_id="a")
    go(asked, 1, "20:30")

    assert reply(asked, "1", reply_id="a", status=200) == first
    other = asked.post("/participants/p1/replies", {"id": "a", "text": "2"})
    refusal(other, 409, "conflicting_reply")
    assert [row["reward"] for row in decisions(asked)] == [1, None]


def test_all_that_answers_nothing_goes_to_the_inbox_and_is_quoted_nowhere_else(asked):
    for text in (WORDS, "HELP", "2", "1"):
        reply(asked, text)
    go(asked, 1, "14:00")
    reply(asked, "1")

    assert inbox(asked) == [
        ("no_question", "1"), ("second_answer", "1"), ("help", "HELP"),
        ("not_understood", WORDS),
    ]  # fmt: skip
    assert decisions(asked)[0]["reward"] == 0
    assert incidents(asked) == ["unmatched_reply"]
    for (view,) in asked.sql("SELECT viewname FROM pg_views WHERE schemaname = 'audit'"):
        assert not asked.sql(f"SELECT 1 FROM audit.{view} v WHERE v::text LIKE '%Zq%'"), view
    page = asked.get("/inbox?limit=3")
    assert [row["text"] for row in asked.items(f"/inbox?cursor={page['next']}")] == [WORDS]
    assert_verifies(asked)


def test_a_reply_after_staff_have_looked_alerts_them_again(asked):
    reply(asked, WORDS)
    (incident,) = asked.items("/incidents")
    expect(asked.post(f"/incidents/{incident['id']}/acknowledge", {"note": "calling"}), 200)
    reply(asked, WORDS)

    assert [row["status"] for row in asked.items("/incidents")] == ["acknowledged", "open"]


def test_stop_opts_out_and_start_opts_in_while_an_answer_is_still_taken(asked):
    assert reply(asked, " stop ", reply_id="stop")["meaning"] == "opt_out"
    assert reply(asked, "1")["reward"] == 1
    go(asked, 2, "08:00")
    assert reply(asked, "Start")["meaning"] == "opt_in"
    assert reply(asked, "yes")["in_inbox"], "they are opted in, so it means something else"
    reply(asked, " stop ", reply_id="stop", status=200)
    go(asked, 2, "09:00")

    assert reasons(asked) == {1: None, 2: "opted_out", 3: None}
    assert inbox(asked) == [("no_question", "yes")]
    assert_verifies(asked)


def test_yes_to_an_open_question_is_not_swallowed_as_opting_in(asked):
    assert reply(asked, "Yes")["meaning"] == "not_understood"


def test_a_reward_from_elsewhere_stands(asked):
    expect(asked.reward(1, 0.5), 201)
    assert reply(asked, "1")["meaning"] == "second_answer"
    go(asked, 1, "15:00")
    assert asked.trace(1)["reward"] == 0.5


@pytest.mark.parametrize("stop", ["/participants/p1/withdraw", "/close"])
def test_after_the_end_an_answer_gives_no_reward_but_is_not_lost(asked, stop):
    expect(asked.post(stop, {"reason": "a test"}), 200)
    assert reply(asked, "1")["in_inbox"]
    go(asked, 1, "15:00")

    assert asked.trace(1)["reward"] is None
    assert_verifies(asked)


def test_a_question_that_may_have_gone_takes_an_answer_but_never_counts_as_unanswered(service):
    study = service.study(**ALWAYS)
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        receiver.usually = refuse(503)
        go(study, 1, "11:01")
        assert reply(study, "1")["reward"] == 1
        attempts = len(receiver.posts)
        go(study, 1, "17:00")
        assert len(receiver.posts) == attempts
        go(study, 2, "00:00")

    assert outbox(study)[2, "question"] == "expired"
    assert [row["reward"] for row in decisions(study)] == [1, None]


def test_a_newer_question_closes_an_older_one(service):
    study = service.study(**ALWAYS | {"question": QUESTION | {"open_minutes": 480}})
    go(study, 1, "11:00")
    expect(study.staff("amend", timezone="Asia/Dhaka"), 200)  # their evening is at 12:00 UTC
    go(study, 1, "14:00")

    assert reply(study, "1")["index"] == 2
    assert [row["reward"] for row in decisions(study)] == [0, 1]
    assert_verifies(study)


def test_questions_that_nobody_answers_raise_an_incident_though_they_get_rewards(service):
    study = service.study(**ALWAYS | {"days": 7})
    study.enrol("p2")
    go(study, 5, "12:00")
    found = [(row["kind"], row["participant_id"]) for row in study.items("/incidents")]
    assert found == [("silent_participant", "p1"), ("silent_participant", "p2")]


def test_an_auditor_sees_no_name_and_no_words_and_a_participant_only_what_went(service, asked):
    expect(asked.staff("amend", contact={"name": "Zq"}), 200)
    reply(asked, WORDS)
    go(asked, 2, "10:00")

    def seen_with(key):
        path = f"{asked.path}/participants/p1/conversation"
        return service.http.get(path, headers=bearer(key))

    assert "Zq" not in seen_with(service.key("auditor")).text
    staffs = seen_with(service.key("staff")).json()["entries"]
    assert {WORDS, "Time for a walk, Zq?"} <= {entry["text"] for entry in staffs}
    assert staffs[-1]["status"] == "waiting"
    assert seen_with(asked.token).json()["entries"] == staffs[:-1]
    refusal(seen_with(service.key("coordinator")), 403, "forbidden")


def test_erasure_deletes_texts_and_replies_and_earlier_fingerprints_hold(service, asked):
    expect(asked.staff("amend", contact={"phone": PHONE}), 200)
    reply(asked, WORDS)
    reply(asked, "1")
    fingerprint = take_fingerprint(
        service.runtime, Actor("a test"), service.runtime.study(asked.id), None
    )
    expect(asked.staff("erase", confirm="p1"), 200)
    go(asked, 3, "00:00")

    for table in ("wakeups", "outbox", "replies", "readings", "decisions"):
        assert asked.count(table) == 0, table
    refusal(asked.post("/participants/p1/replies", {"id": "x", "text": "1"}), 409, "erased")
    assert_verifies(asked, fingerprint)


@pytest.mark.parametrize(
    ("statement", "field"),
    [
        ("UPDATE decisions SET at = at - interval '1 minute' WHERE index = 1", "at"),
        ("UPDATE decisions SET text_id = 'other' WHERE index = 1", "text_id"),
        ("UPDATE decisions SET text_id = NULL WHERE index = 1", "text_id"),
        ("UPDATE decisions SET origin = 'asked' WHERE index = 1", "origin"),
        ("UPDATE readings SET reward = 0 WHERE meaning = 'answer'", "reading"),
        ("UPDATE readings SET meaning = 'no_question' WHERE meaning = 'not_understood'", "reading"),
        ("UPDATE readings SET index = 2 WHERE meaning = 'answer'", "reading"),
        ("DELETE FROM readings WHERE meaning = 'unanswered'", "sequence"),
        ("DELETE FROM readings WHERE meaning = 'not_understood'", "readings"),
        ("UPDATE replies SET text = '2' WHERE meaning = 'answer'", "reading"),
        ("UPDATE rewards SET reward = 0 WHERE index = 1", "reading"),
        ("DELETE FROM rewards WHERE index = 2", "reading"),
        ("DELETE FROM outbox WHERE index = 1 AND type = 'message'", "outbox"),
        ("UPDATE outbox SET send_at = expires_at WHERE index = 1 AND type = 'question'", "send_at"),
    ],
)
def test_verify_finds_tampering(service, asked, statement, field):
    reply(asked, WORDS)
    reply(asked, "1")
    go(asked, 2, "00:00")
    asked.sql(f"{FORCE}{statement} AND study_id = :study")

    found = mismatches_in(service.runtime, asked.id)
    assert field in {mismatch.field for mismatch in found}
    assert "Zq" not in str(found)


def test_further_words_opt_out_and_in_from_their_amendment_on_and_verify_after_their_removal(asked):
    assert reply(asked, "PARAR")["in_inbox"]
    expect(asked.amend(keywords={"opt_out": ["parar", "no más"], "opt_in": ["seguir"]}), 201)

    meanings = [reply(asked, text)["meaning"] for text in ("¡Parar!", "Seguir.", "NO MAS")]
    go(asked, 1, "19:00")
    expect(asked.amend(keywords=None), 201)

    assert meanings == ["opt_out", "opt_in", "opt_out"]
    assert reasons(asked)[2] == "opted_out"
    actors = {row["actor"] for row in asked.items("/actions") if row["action"] == "opt_out"}
    assert actors == {"the participant, in a reply passed on by configured admin key"}
    assert_verifies(asked)


def test_a_live_participants_token_does_not_read_their_conversation(service):
    study = service.study(clock="live", **ALWAYS)
    path = f"{study.path}/participants/p1/conversation"

    refusal(service.http.get(path, headers=bearer(study.token)), 403, "forbidden")
