"""What a reply must do: give a reward, opt out or in, or go to the inbox."""

import re
from collections import Counter

from tests.generated.model.ledger import Finding
from tests.generated.model.outbox import open_question

_KEYWORDS = {"stop": "opt_out", "start": "opt_in", "unstop": "opt_in", "yes": "opt_in"}
_TO_INBOX = "inbox", None, None


def judge_reply(ledger, step, status, answer):
    who, body = step["who"], step["body"]
    if status >= 400:
        if not ledger.world.people[who].erased:
            yield Finding(1, f"a reply is refused: {answer['code']}", answer["detail"])
    elif first := ledger.replies.get((who, body["id"])):
        if (status, answer) != (200, first):
            yield Finding(6, "a repeated reply gets another answer", f"{answer}, not {first}")
    else:
        ledger.replies[who, body["id"]] = answer
        allowed = _readings(ledger, who, body["text"])
        read = answer["meaning"], answer["index"], answer["reward"]
        if (_TO_INBOX if answer["in_inbox"] else read) not in allowed:
            yield Finding(7, "a reply is misread", f"{who}: {body['text']!r} is {read}: {allowed}")
        _act(ledger, who, answer)


def note_from_backend(ledger, step, answer):
    """A state, a reward or a delivery that the service has accepted."""
    person, body = ledger.world.people[step["who"]], step["body"]
    key = step["who"], answer.get("index")
    if step["do"] == "state":
        person.mood = body.get("state", {}).get("mood", person.mood)
        person.available = body.get("available", person.available)
    elif step["do"] == "delivery":
        ledger.deliveries.setdefault(key, set()).add(body["status"])
    elif key in ledger.rewards:
        ledger.rewards[key] = {body["reward"]}
        ledger.rewarded.add(key)


def check_inbox(ledger, look):
    expected = Counter(
        who
        for (who, _), answer in ledger.replies.items()
        if answer["in_inbox"] and not ledger.world.people[who].erased
    )
    listed = Counter(reply["participant_id"] for reply in look["inbox"])
    if listed != expected:
        yield Finding(7, "the inbox differs from the replies", f"{listed}, not {expected}")
    told = {own["participant_id"] for own in look["incidents"] if own["kind"] == "unmatched_reply"}
    if untold := expected.keys() - told:
        yield Finding(7, "a reply in the inbox raises no incident", str(untold))


def _readings(ledger, who, text):
    """Each as its meaning, its point and its reward."""
    world, person = ledger.world, ledger.world.people[who]
    question = open_question(ledger, who)
    keyword = _KEYWORDS.get(text.strip(" .").lower())
    if keyword == "opt_out" or (keyword and person.opted_out):
        return [(keyword, None, None)]
    if not question:
        return [_TO_INBOX]
    key = who, question.index
    reward = _worth(world, question.decision, text)
    if reward is None or key in ledger.rewarded or ledger.rewards[key] != {None}:
        return [_TO_INBOX]
    return [("answer", question.index, reward)] + [_TO_INBOX] * (world.closed or person.withdrawn)


def _worth(world, decision, text):
    """The generator's numbers lie either within every range of rewards, or outside them all."""
    question = world.question(decision["component"], decision["protocol_version"])
    words = "".join(text.lower().split())
    if question.get("number"):
        return float(words) if re.fullmatch(r"\d(\.\d)?", words) else None
    answers = question["answers"].items()
    return {"".join(answer.lower().split()): reward for answer, reward in answers}.get(words)


def _act(ledger, who, answer):
    if answer["meaning"] in ("opt_out", "opt_in"):
        ledger.change({"do": answer["meaning"].replace("_", "-"), "who": who}, {})
    elif answer["meaning"] == "answer" and (question := open_question(ledger, who)):
        question.closed = question.answered = question.may_be_dropped = True
        ledger.rewards[who, question.index] = {answer["reward"]}
