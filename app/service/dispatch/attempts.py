"""One attempt to send a text: the transaction before it, and the one after.

The first commits before anything leaves. So after a crash the outbox knows that the text may have
gone, and repeats it only by a channel whose receiver can tell a repeat.
"""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.channels import Channel, Outgoing, SendResult, channel_for
from app.service.decisions.texts import levels_of
from app.service.dispatch.concluding import Stamp, conclude, tell_of_failure
from app.service.dispatch.questions import close_question
from app.service.dispatch.wording import message_template, question_template
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.opting import set_opted_out
from app.service.runtime import Runtime
from app.settings import Settings
from app.store import contacts
from app.store.audit.staff_actions import Actor
from app.store.contacts import Contact
from app.store.decisions import traces
from app.store.dispatch import outbox, wakeups
from app.store.dispatch.outbox import QueuedText
from app.store.participants import ParticipantKey
from app.trial.dispatch.texts import render

_ABANDONED_AFTER = timedelta(minutes=1)  # twice the longest that a channel may take
_FIRST_WAIT_SECONDS = 10
_LONGEST_WAIT_SECONDS = 600
_PROVIDER = Actor("the SMS provider")


class Attempt(NamedTuple):
    """A text that is marked as being sent, with all that sending it needs."""

    before: QueuedText  # its row, as it was until now
    channel: Channel
    outgoing: Outgoing


def begin_attempt(runtime: Runtime, settings: Settings, key: ParticipantKey) -> Attempt | bool:
    """Mark the participant's first due text as being sent, and return the attempt to make.

    If it must not go now, record why and return True. Return False if there was nothing to do.
    """
    with runtime.requests.begin() as db:
        if wakeups.claim(db, key) is None:
            return False
        participant = lock(runtime, db, key)
        unfinished = outbox.unfinished_of(db, key)
        queued = _first_due(unfinished, participant.now)
        if queued is None:
            return False
        channel = channel_for(db, settings, participant.study)
        contact = contacts.of(db, key)
        if _is_over(db, participant, queued, channel) or not _has_a_way(
            db, participant, queued, channel, contact
        ):
            return True
        if queued.type == "question":  # a reply does not say which question it answers
            for older in unfinished[: unfinished.index(queued)]:
                if older.awaits_closing:
                    close_question(runtime, db, participant, older)
        sending = replace(
            queued,
            status="sending",
            due_at=participant.now + _ABANDONED_AFTER,
            attempts=queued.attempts + 1,
            may_have_gone=True,
            channel=channel.kind if channel else None,
            sent_at=participant.now,
        )
        if channel is None:
            conclude(db, Stamp.of(participant), sending, "sent", "the rehearsal has no channel")
            return True
        outbox.save(db, sending)
        return Attempt(queued, channel, _outgoing(runtime, db, participant, queued, contact))


def record_result(runtime: Runtime, attempt: Attempt, result: SendResult) -> None:
    """Store what the channel said of an attempt, unless more has become known meanwhile."""
    before = attempt.before
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, before.key)
        queued = outbox.find(db, before.id)
        if queued is None:  # they have been erased
            return
        stamp = Stamp.of(participant)
        is_awaited = (queued.status, queued.attempts) == ("sending", before.attempts + 1)
        queued = replace(queued, provider_id=result.provider_id or queued.provider_id)
        if result.outcome == "accepted":
            if queued.status in ("sent", "delivered", "failed"):  # a callback or a reply came first
                outbox.save(db, queued)
            else:
                conclude(db, stamp, queued, "sent", result.detail)
        elif result.outcome == "opted_out":
            if is_awaited:
                conclude(db, stamp, replace(queued, may_have_gone=False), "stopped", result.detail)
            reason = "The provider says that they have opted out."
            set_opted_out(runtime, db, _PROVIDER, participant, True, reason)
        elif is_awaited:
            _record_failure(db, participant, attempt, queued, result)


def put_off(db: Connection, key: ParticipantKey, now: datetime, wait: timedelta) -> None:
    """Leave a locked participant's due texts alone for a while."""
    for queued in outbox.unfinished_of(db, key):
        if queued.due_at and queued.due_at <= now:
            outbox.save(db, replace(queued, due_at=now + wait))


def _first_due(unfinished: list[QueuedText], now: datetime) -> QueuedText | None:
    """Return the first text that is due, unless another is on its way and could be overtaken."""
    due = [queued for queued in unfinished if queued.due_at and queued.due_at <= now]
    if any(queued.status == "sending" and queued not in due for queued in unfinished):
        return None
    return due[0] if due else None


def _is_over(
    db: Connection, participant: LockedParticipant, queued: QueuedText, channel: Channel | None
) -> bool:
    """Conclude a text that may never be sent again, and return whether this is one."""
    stamp = Stamp.of(participant)
    point = participant.study.rules.schedule.point(queued.index)
    stop = participant.in_force.stop_of(point, participant.now)
    has_expired = participant.now >= queued.expires_at or queued.closed_at is not None
    was_cut_off = queued.status == "sending"
    if channel is None:
        may_repeat = not was_cut_off and not participant.study.simulated  # it only waits, then
    else:
        may_repeat = channel.repeats_safely and channel.kind == queued.channel
    if queued.may_have_gone and (not may_repeat or (was_cut_off and (stop or has_expired))):
        detail = "an attempt to send it had no known result, and it is not sent again"
        conclude(db, stamp, replace(queued, failed_at=participant.now), "unknown", detail)
        tell_of_failure(db, queued, detail)
    elif stop:
        conclude(db, stamp, queued, "stopped", f"a stop was in force: {stop}")
    elif has_expired:
        cause = queued.detail or "the service did not reach it in time"
        conclude(db, stamp, queued, "expired", f"it expired: {cause}")
    else:
        return False
    return True


def _has_a_way(
    db: Connection,
    participant: LockedParticipant,
    queued: QueuedText,
    channel: Channel | None,
    contact: Contact | None,
) -> bool:
    """Return whether the text can be sent. If not, it waits for staff to add what is missing."""
    now = participant.now
    if channel is None and not participant.study.simulated:
        detail = "the study has no channel"
        tell_of_failure(db, queued, detail)
        queued = replace(queued, failed_at=now)
    elif channel and channel.kind == "twilio" and not (contact and contact.phone):
        detail = "the participant has no phone number"  # a monitor tells staff, and stays blind
    else:
        return True
    waited = (now - queued.send_at).total_seconds()
    _try_again(db, replace(queued, detail=detail), now, _bounded(waited))
    return False


def _record_failure(
    db: Connection,
    participant: LockedParticipant,
    attempt: Attempt,
    queued: QueuedText,
    result: SendResult,
) -> None:
    """Store that an attempt failed, and tell staff unless it is a lone first failure."""
    queued = replace(queued, failed_at=participant.now, detail=result.detail)
    stamp = Stamp.of(participant)
    if result.outcome == "unknown":
        conclude(db, stamp, queued, "unknown", result.detail)
    elif result.outcome == "refused":
        queued = replace(queued, may_have_gone=attempt.before.may_have_gone)
        conclude(db, stamp, queued, "failed", result.detail)
    else:
        # Any other channel asks for a repeat only if it provably did not send.
        queued = replace(queued, may_have_gone=attempt.channel.repeats_safely)
        seconds = _bounded(_FIRST_WAIT_SECONDS * 2 ** min(queued.attempts - 1, 10))
        _try_again(db, queued, participant.now, max(seconds, result.retry_after or 0))
        if queued.attempts == 1 and not outbox.another_fails(db, queued):
            return
    tell_of_failure(db, queued, result.detail)


def _bounded(seconds: float) -> float:
    """Return a wait between two tries that is neither too short nor too long."""
    return min(max(seconds, _FIRST_WAIT_SECONDS), _LONGEST_WAIT_SECONDS)


def _try_again(db: Connection, queued: QueuedText, now: datetime, seconds: float) -> None:
    """Have the text looked at again after so many seconds, or as it expires."""
    due_at = min(now + timedelta(seconds=seconds), queued.expires_at)
    outbox.save(db, replace(queued, status="waiting", due_at=due_at))


def _outgoing(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    queued: QueuedText,
    contact: Contact | None,
) -> Outgoing:
    """Put together what the channel is to send. A question says nothing of the point's message."""
    study = participant.study
    decision = traces.decision(db, participant.key, queued.index)
    assert decision, "the outbox refers to it"
    version = decision.protocol_version
    is_message = queued.type == "message"
    if is_message:
        template = message_template(runtime, db, study, version, decision.text_id)
    else:
        attributes = participant.row.attributes
        template = question_template(runtime, db, study, version, queued.index, attributes)
    return Outgoing(
        id=queued.id,
        type=queued.type,
        study_id=study.id,
        participant_id=queued.participant_id,
        index=queued.index,
        component=decision.component,
        text=template and render(template, contact.name if contact else None),
        text_id=decision.text_id if is_message else None,
        factors=levels_of(decision) if is_message else {},
        contact=contact,
        expires_at=queued.expires_at,
        timestamp=queued.send_at,
        rehearsal=study.simulated,
        seconds_left=(queued.expires_at - participant.now).total_seconds(),
    )
