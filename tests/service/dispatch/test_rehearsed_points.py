"""The service decides each point at its moment. A rehearsal's clock shows that exactly."""

from datetime import datetime

from tests.harness import expect, refusal
from tests.stand_ins.webhook import WebhookReceiver
from tests.texting import ALWAYS, PHONE, TEXTING, at, decisions, go, incidents, outbox, reply


def test_a_day_from_message_to_reward(service):
    study = service.study(**ALWAYS)
    expect(study.staff("amend", contact={"phone": PHONE, "name": "{P}"}), 200)
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        go(study, 1, "11:30")
        answer = reply(study, " 1 ")
        go(study, 2, "00:00")
    assert (answer["meaning"], answer["index"], answer["reward"]) == ("answer", 1, 1)
    assert [(body["type"], body["timestamp"][11:16]) for body in receiver.messages] == [
        ("message", "09:00"), ("question", "11:00"), ("message", "18:00"), ("question", "20:00"),
    ]  # fmt: skip
    first, second = decisions(study)
    assert (first["reward"], second["reward"]) == (1, 0)
    assert datetime.fromisoformat(second["decided_at"]) == at(1, "18:00")
    assert first["text_id"] == receiver.messages[0]["data"]["text_id"] != second["text_id"]
    assert set(outbox(study).values()) == {"sent", "delivered"}
    conversation = study.get("/participants/p1/conversation")
    assert [entry["type"] for entry in conversation["entries"]] == [
        "message", "question", "reply", "message", "question",
    ]  # fmt: skip
    assert [entry["text"] for entry in conversation["entries"] if entry["type"] != "reply"] == [
        body["data"]["text"] for body in receiver.messages
    ]
    assert incidents(study) == []


def test_phones_cannot_ask_for_a_dispatched_point(service):
    study = service.study(**TEXTING)
    refusal(study.decide(1, {}), 409, "dispatched")
    refusal(study.send(1, {}), 409, "dispatched")
    go(study, 1, "09:00")
    expect(study.reward(1, 1), 201)
