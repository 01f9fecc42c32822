"""Take a participant's reply: an answer, a wish to stop or to start, or something for staff."""

from dataclasses import replace
from datetime import datetime, timedelta

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.answers import Answer
from app.service.dispatch.questions import give_reward
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.opting import set_opted_out
from app.service.runtime import Runtime, StoreResult, Study
from app.store import contacts
from app.store.audit.staff_actions import Actor
from app.store.decisions import traces
from app.store.dispatch import outbox, readings, replies
from app.store.dispatch.outbox import QueuedText
from app.store.dispatch.readings import StoredReading
from app.store.dispatch.replies import StoredReply
from app.store.monitoring import incidents
from app.store.participants import ParticipantKey
from app.trial.dispatch.meanings import FOR_STAFF, Meaning
from app.trial.dispatch.replies import answer_in, keyword_of
from app.trial.errors import Conflict
from app.trial.fields import Input, Label

_LONGEST_REPLY = 2_000
_UNKNOWN_NUMBERS_KEPT = timedelta(days=30)
_BY_SMS = Actor("the participant, by SMS", is_participant=True)
_REASONS = {
    "opt_out": "They replied with a word that opts out.",
    "opt_in": "They replied with a word that opts in.",
}


class NewReply(Input):
    """A participant's reply, as it came by the study's own channel."""

    id: Label = Field(description="Your own id for it, which makes it safe to repeat.")
    text: str = Field(max_length=_LONGEST_REPLY, description="As they wrote it.", repr=False)


class Reply(Answer):
    """What the service made of a reply."""

    participant_id: str
    id: str
    meaning: Meaning
    index: int | None = Field(None, description="The point whose question was open, if any.")
    reward: float | None = Field(None, description="What it gave that point, if it is an answer.")
    in_inbox: bool = Field(description="Whether staff are asked to read it.")
    received_at: datetime


def take_reply(runtime: Runtime, sender: Sender, new: NewReply) -> StoreResult[Reply]:
    """Store a reply and act on it. A repeat gets the stored answer, and changes nothing."""
    text = _storable(new.text)
    with runtime.decisions.begin() as db:
        key, caller = sender.admit(runtime, db)
        participant = lock(runtime, db, key)
        participant.settings.check_not_erased()
        earlier = replies.find(db, key, new.id)
        if earlier and earlier.text != text:
            raise Conflict("conflicting_reply", "id: another reply is already stored under it")
        reply = earlier or _take(runtime, db, _author(caller.actor), participant, new.id, text)
        read = readings.of(db, key, number=reply.reading) if reply.reading else []
    answer = Reply.of(
        reply,
        id=reply.reply_id,
        index=read[0].index if read else None,
        reward=read[0].reward if read else None,
        in_inbox=reply.meaning in FOR_STAFF,
    )
    return StoreResult(answer, created=earlier is None)


def take_sms(runtime: Runtime, study: Study, phone: str, reply_id: str, text: str) -> None:
    """Store an SMS that came from this number, in E.164, and act on it. It is safe to repeat."""
    text = _storable(text)
    with runtime.decisions.begin() as db:
        if participant_id := contacts.participant_with(db, study.id, phone):
            participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
            if not (participant.settings.erased or replies.find(db, participant.key, reply_id)):
                _take(runtime, db, _BY_SMS, participant, reply_id, text)
            return
        now = runtime.study_time(db, study)
        reply = StoredReply(study.id, None, reply_id, text, "unknown_number", now, phone=phone)
        if replies.add(db, reply):
            _tell_staff(db, reply)


def forget_unknown_numbers(runtime: Runtime) -> None:
    """Delete old replies from unknown numbers, which no participant's erasure would reach."""
    with runtime.requests.begin() as db:
        replies.forget_unknown(db, runtime.live_time() - _UNKNOWN_NUMBERS_KEPT)


def _author(sender: Actor) -> Actor:
    """Name the participant in the log for what their reply does, with whoever passed it on."""
    if sender.is_participant:
        return sender
    return sender._replace(name=f"the participant, in a reply passed on by {sender.name}")


def _storable(text: str) -> str:
    """Return a reply's text as PostgreSQL can hold it. A reply is never refused for its words."""
    return text[:_LONGEST_REPLY].encode(errors="replace").decode().replace("\x00", "\ufffd")


def _take(
    runtime: Runtime,
    db: Connection,
    actor: Actor,
    participant: LockedParticipant,
    reply_id: str,
    text: str,
) -> StoredReply:
    """Read, store and act on a locked participant's new reply, and return it."""
    question = outbox.last_question(db, participant.key)
    if question and participant.now >= question.expires_at:
        question = None
    meaning, reward = _read(db, participant, question, text)
    reading = None
    if question and reward is not None:
        reading = give_reward(runtime, db, participant, question.index, meaning, reward)
        if reading:
            answered = replace(question, status="delivered", due_at=None, closed_at=participant.now)
            outbox.save(db, answered)
        else:
            meaning = "not_taken"
    number = reading.number if reading else _add_reading(db, participant, question, meaning)
    reply = StoredReply(*participant.key, reply_id, text, meaning, participant.now, number)
    replies.add(db, reply)
    if meaning in FOR_STAFF:
        _tell_staff(db, reply)
    elif meaning in _REASONS:
        set_opted_out(runtime, db, actor, participant, meaning == "opt_out", _REASONS[meaning])
    return reply


def _read(
    db: Connection, participant: LockedParticipant, question: QueuedText | None, text: str
) -> tuple[Meaning, float | None]:
    """Return what a reply means and, if it is an answer, its reward.

    `question` is the last one that they may have got, if its time is not over.
    """
    is_open = question is not None and question.awaits_closing
    keyword = keyword_of(text, participant.study.protocol.keywords)
    # From someone who is opted in, "yes" is more likely meant for a question, or for staff.
    if keyword and (keyword != "opt_in" or participant.settings.opted_out):
        return keyword, None
    if question is None:
        return "no_question", None
    keys = participant.history.keys_at(question.index)
    assert keys.question, "it was asked"
    reward = answer_in(keys.question, text, keys.reward)
    if reward is not None and traces.rewards_of(db, participant.key, question.index):
        return "second_answer", None
    if not is_open:
        return "no_question", None
    return ("not_understood", None) if reward is None else ("answer", reward)


def _add_reading(
    db: Connection, participant: LockedParticipant, question: QueuedText | None, meaning: Meaning
) -> int | None:
    """Store a reading that gives no reward, and return its number. A closed study takes none."""
    if participant.row.study.status == "closed":
        return None
    is_about_it = meaning in ("not_understood", "second_answer", "not_taken")
    reading = StoredReading(
        *participant.key,
        meaning,
        participant.now,
        participant.row.log_position,
        question.index if question and is_about_it else None,
    )
    return readings.add(db, participant.study.seed, reading)


def _tell_staff(db: Connection, reply: StoredReply) -> None:
    """Raise an incident for a reply in the inbox, without quoting it.

    Once staff have acknowledged an earlier one, a further reply must alert them again.
    """
    incidents.end_if_handled(db, reply.study_id, "unmatched_reply", reply.participant_id)
    detail = f"a reply is in the inbox, since {FOR_STAFF[reply.meaning]}"
    incidents.record(db, reply.study_id, "unmatched_reply", detail, reply.participant_id)
