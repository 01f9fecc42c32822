"""Which messages and questions must reach the webhook, when, and what is then on record."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from tests.generated.model import wording
from tests.generated.model.ledger import Finding

_LONGEST_WAIT = timedelta(minutes=10)  # between two attempts


@dataclass
class Text:
    who: str
    index: int
    type: str
    send_at: datetime
    expires_at: datetime
    decision: dict
    may_be_dropped: bool = False  # a stop, an answer or a newer question came in its way
    met_the_closing: bool = False  # it was due while the study was closed, and took no record
    tried_at: datetime = None
    accepted: bool = False
    closed: bool = False  # of a question
    answered: bool = False

    def __str__(self):
        return f"the {self.type} of {self.who} point {self.index}"


def expect_texts(ledger, point, decision):
    """A question never depends on the action, on a cap or on `available`."""
    world, person = ledger.world, ledger.world.people[point.who]

    def expect(kind, after, lasts):
        send_at = point.moment + timedelta(minutes=after)
        text = Text(
            point.who, point.index, kind, send_at, send_at + timedelta(minutes=lasts), decision
        )
        ledger.texts[point.who, point.index, kind] = text
        return text

    ledger.rewards[point.who, point.index] = {None}
    if point.is_message:
        expect("message", 0, world.expiry(person, point.component))
    question = world.question(point.component)
    is_stopped = world.stops_at(person, ledger.now) | world.stops_on(person, point.day)
    if question and not is_stopped and decision["unavailable_reason"] != "lost":
        text = expect("question", question["after_minutes"], question["open_minutes"])
        text.may_be_dropped = point.moment < ledger.now and any(
            then.stops_at(then.people[point.who], point.moment)
            for then in ledger.worlds_at(point.moment)
            if point.who in then.people
        )


def forget_the_erased(ledger):
    people = ledger.world.people
    ledger.texts = {key: text for key, text in ledger.texts.items() if not people[text.who].erased}


def note_stops(ledger, began, ended):
    """Excuse each text that is due during a stop, between two times with no change between them."""
    world = ledger.world
    for text in ledger.texts.values():
        person = world.people[text.who]
        first, last = max(began, text.send_at), min(ended, text.expires_at)
        text.met_the_closing |= first <= last and world.closed
        if first <= last and not (text.accepted or text.may_be_dropped):
            stops = world.stops_at(person, first) | world.stops_at(person, last)
            text.may_be_dropped = bool(stops | world.stops_on(person, text.decision["day"]))


def judge_post(ledger, post):
    data, world = post["data"], ledger.world
    key = data["participant_id"], data["index"], post["type"]
    name = f"the {key[2]} of {key[0]} point {key[1]}"
    for stop in sorted(world.stops_at(world.people[key[0]], ledger.now)):
        yield Finding(1, f"a {post['type']} is sent during a stop: {stop}", name)
    if key in ledger.posted.accepted:
        yield Finding(6, f"a {post['type']} is sent again after it was accepted", name)
    if ledger.posted.ids.setdefault(key, post["id"]) != post["id"] or any(
        other != key and taken == post["id"] for other, taken in ledger.posted.ids.items()
    ):
        yield Finding(6, "a text has not one id of its own", name)
    if post["accepted"]:
        ledger.posted.accepted.add(key)
    text = ledger.texts.get(key)
    if text is None or text.closed:
        yield Finding(1, f"a {post['type']} is sent that should not be", name)
        return
    first_chance = max(text.send_at, datetime.fromisoformat(text.decision["decided_at"]))
    is_late = not (text.tried_at or text.may_be_dropped) and ledger.now > first_chance
    if is_late or not text.send_at <= ledger.now < text.expires_at:
        yield Finding(5, f"a {text.type} is sent at the wrong time", f"{name}: {ledger.now}")
    yield from wording.check_body(ledger, text, post)
    text.tried_at, text.accepted = ledger.now, post["accepted"]
    if text.type == "question" and (older := open_question(ledger, text.who, besides=text)):
        _close(ledger, older)


def open_question(ledger, who, besides=None):
    """The one that may have reached them, and that is neither answered nor over."""
    for text in ledger.texts.values():
        is_theirs = (text.who, text.type) == (who, "question") and text is not besides
        if is_theirs and text.tried_at and not text.closed:
            return text
    return None


def close_expired(ledger):
    for text in ledger.texts.values():
        if text.type == "question" and not text.closed and text.expires_at <= ledger.now:
            _close(ledger, text)


def _close(ledger, text):
    """Silence has a value only if the question is known to have gone."""
    world, key = ledger.world, (text.who, text.index)
    text.closed = True
    text.may_be_dropped |= ledger.now < text.expires_at
    unanswered = world.question(text.decision["component"]).get("unanswered")
    if text.accepted and ledger.rewards[key] == {None} and key not in ledger.rewarded:
        may_be_refused = world.closed or world.people[text.who].withdrawn
        ledger.rewards[key] = {unanswered, None} if may_be_refused else {unanswered}


def check_none_waits(ledger):
    for text in ledger.texts.values():
        decided_at = datetime.fromisoformat(text.decision["decided_at"])
        due_at = text.tried_at + _LONGEST_WAIT if text.tried_at else max(text.send_at, decided_at)
        is_due = due_at <= ledger.now and due_at < text.expires_at
        if is_due and not (text.accepted or text.may_be_dropped):
            text.may_be_dropped = True  # so that it is found once
            how = "tried again" if text.tried_at else "sent"
            yield Finding(4, f"a {text.type} is not {how}", str(text))


def check_export(ledger, rows):
    for key, allowed in ledger.rewards.items():
        if key in rows:
            reward = float(rows[key]["reward"]) if rows[key]["reward"] else None
            if reward not in allowed:
                detail = f"{key}: {reward}, not {allowed}"
                yield Finding(7, "a reward does not follow from the replies", detail)
            ledger.rewards[key] = {reward}
    for (*key, kind), text in ledger.texts.items():
        row = rows.get(tuple(key))
        if row and kind == "message":
            yield from _check_message(ledger, text, row)
        elif row:
            yield from _check_question(text, row)


def _check_message(ledger, text, row):
    if row["text_id"] != text.decision["text_id"]:
        yield Finding(7, "the export has another text_id", str(text))
    if row["delivery"] not in _deliveries(ledger, text):
        detail = f"{text}: {row['delivery']!r}"
        yield Finding(7, "a delivery differs from what the webhook saw", detail)


def _check_question(text, row):
    result = row["question"]
    has_gone = result in ("sent", "answered", "unanswered")
    if (has_gone, result == "answered") != (text.accepted or text.answered, text.answered):
        yield Finding(7, "the export is wrong about a question", f"{text}: {result!r}")


def _deliveries(ledger, text):
    """Those that the export may show. The study's backend may report some too."""
    reported = ledger.deliveries.get((text.who, text.index), set())
    if text.accepted:
        return {"sent"} | reported
    failures = {"failed", "stopped", "unknown"} if text.may_be_dropped else {"failed"}
    is_over = text.expires_at <= ledger.now
    return failures | reported | (set() if is_over and not text.met_the_closing else {""})


def check_conversations(ledger, conversations):
    for who, conversation in conversations.items():
        listed = {(who, own["index"], own["type"]): own for own in conversation["entries"]}
        for key, text in ledger.texts.items():
            has_gone = key in listed and listed[key]["status"] in ("sent", "delivered")
            if text.who == who and has_gone != (text.accepted or text.answered):
                yield Finding(7, "the conversation differs from what the webhook saw", str(text))
        question = open_question(ledger, who)
        if conversation["open_question"] != (question and question.index):
            yield Finding(7, "the conversation has another open question", who)
