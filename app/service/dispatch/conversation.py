"""Read what was sent to a participant and what they replied, and the replies that need staff."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.access.callers import Caller, Forbidden, Permission, authorise
from app.service.answers import Answer
from app.service.dispatch.wording import message_template, question_template
from app.service.participants.lookups import not_enrolled
from app.service.runtime import Runtime, Study
from app.store import attributes, contacts, participants
from app.store.dispatch import outbox, progress, readings, replies
from app.store.dispatch.outbox import QueuedText, SendingStatus
from app.store.participants import Participant, ParticipantKey
from app.trial.dispatch.meanings import FOR_STAFF, Meaning
from app.trial.dispatch.texts import render

MOST_ENTRIES = 1_000


class ConversationEntry(Answer):
    """A message or a question to the participant, or a reply from them."""

    type: Literal["message", "question", "reply"]
    at: datetime = Field(description="When it was sent, is to be sent, or was received.")
    text: str | None = Field(description="An auditor sees no name in it, and no reply's words.")
    index: int | None = Field(None, description="Its point. A reply may have none.")
    component: str | None = None
    text_id: str | None = None
    status: SendingStatus | None = Field(None, description="Of a message or a question.")
    answered: bool = Field(False, description="Of a question, whose `status` is then `delivered`.")
    detail: str | None = Field(None, description="Why it did not go, or why it is in the inbox.")
    expires_at: datetime | None = Field(None, description="A question closes then, at the latest.")
    meaning: Meaning | None = Field(None, description="Of a reply.")
    reward: float | None = Field(None, description="Of an answer, or of an unanswered question.")


class Conversation(Answer):
    """A participant's latest texts and replies."""

    participant_id: str
    entries: list[ConversationEntry] = Field(description="Oldest first.")
    open_question: int | None = Field(description="The point that an answer would now reward.")


class InboxReply(Answer):
    """A reply that staff must read."""

    id: int
    participant_id: str | None = Field(description="Null if the number is unknown.")
    phone: str | None = Field(description="Only if the number is unknown.")
    text: str
    meaning: Meaning
    detail: str = Field(description="Why it is here.")
    received_at: datetime
    handled_at: datetime | None = Field(description="In real time. Null while it waits for staff.")
    handled_by: str | None


def conversation_of(
    runtime: Runtime, caller: Caller, study: Study, participant_id: str, most: int = MOST_ENTRIES
) -> Conversation:
    """Return the participant's last `most` texts and replies, as this caller may see them.

    Blinded staff are refused, and so is a live participant's token, since they can issue one. A
    rehearsal's phone sees what may have reached it, and an auditor nothing that names anyone.
    """
    authorise(caller, Permission.SEE_STATUS, study.id, participant_id)
    blinding.check_unblinded(caller.actor)
    if caller.actor.is_participant and not study.simulated:
        raise Forbidden("forbidden", "a participant's token reads this only in a rehearsal")
    key = ParticipantKey(study.id, participant_id)
    shows_words = caller.role != "auditor"
    with runtime.requests.connect() as db:
        participant = participants.find(db, key)
        if participant is None:
            raise not_enrolled(participant_id)
        now = runtime.study_time(db, study)
        texts = outbox.latest_of(db, key, most + 1)[::-1]  # the last may not be due yet
        if caller.actor.is_participant:
            texts = [queued for queued in texts if queued.may_have_gone]
        entries = [
            *_sent_entries(runtime, db, study, participant, texts, shows_words),
            *_reply_entries(db, study, key, most, shows_words),
        ]
        question = outbox.last_question(db, key)
    entries.sort(key=lambda entry: entry.at)
    return Conversation(
        participant_id=participant_id,
        entries=entries[-most:],
        open_question=question.index
        if question and question.awaits_closing and now < question.expires_at
        else None,
    )


def inbox(
    runtime: Runtime,
    caller: Caller,
    study: Study,
    request: PageRequest,
    handled: bool | None = None,
) -> Page[InboxReply]:
    """Return a page of the replies for staff, the latest first: all, or those `handled` or not.

    A reply can name someone, or tell of a message, so auditors and blinded staff are refused.
    """
    authorise(caller, Permission.MANAGE, study.id, None)
    page = runtime.read(replies.page_for_staff, study.id, request, handled)
    return page.map(lambda reply: InboxReply.of(reply, detail=FOR_STAFF[reply.meaning]))


def _sent_entries(
    runtime: Runtime,
    db: Connection,
    study: Study,
    participant: Participant,
    texts: list[QueuedText],
    shows_name: bool,
) -> Iterator[ConversationEntry]:
    """Yield an entry for each of these texts, worded with today's name and attributes."""
    if not texts:
        return
    key = ParticipantKey(study.id, participant.id)
    contact = contacts.of(db, key) if shows_name else None
    facts = attributes.of_version(db, key, participant.attributes_version)
    chosen = progress.texts_chosen(db, key, [queued.index for queued in texts])
    read = readings.of(db, key)
    unanswered = {row.index: row.reward for row in read if row.meaning == "unanswered"}
    answered = {row.index for row in read if row.meaning == "answer"}
    for queued in texts:
        version, text_id = chosen[queued.index]
        is_message = queued.type == "message"
        if is_message:
            text = message_template(runtime, db, study, version, text_id)
        else:
            text = question_template(runtime, db, study, version, queued.index, facts)
        yield ConversationEntry.of(
            queued,
            at=queued.sent_at or queued.send_at,
            text=render(text, contact.name if contact else None) if text and shows_name else text,
            component=study.protocol.schedule.component_of(queued.index),
            text_id=text_id if is_message else None,
            answered=not is_message and queued.index in answered,
            reward=None if is_message else unanswered.get(queued.index),
        )


def _reply_entries(
    db: Connection, study: Study, key: ParticipantKey, most: int, shows_words: bool
) -> Iterator[ConversationEntry]:
    """Yield an entry for each of the participant's last `most` replies, oldest first."""
    by_number = {reading.number: reading for reading in readings.of(db, key)}
    for reply in reversed(replies.latest_of(db, key, most)):
        reading = by_number.get(reply.reading or 0)
        index = reading.index if reading else None
        yield ConversationEntry(
            type="reply",
            at=reply.received_at,
            text=reply.text if shows_words else None,
            index=index,
            component=study.protocol.schedule.component_of(index) if index else None,
            detail=FOR_STAFF.get(reply.meaning),
            meaning=reply.meaning,
            reward=reading.reward if reading else None,
        )
