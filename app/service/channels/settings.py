"""An admin sets, removes and tests a study's channel."""

import re
from datetime import timedelta
from secrets import token_hex
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from app.service.answers import Answer
from app.service.channels import twilio_account
from app.service.channels.choosing import channel_for
from app.service.channels.interface import Outcome, Outgoing
from app.service.channels.posting import WebAddress
from app.service.channels.webhook import new_secret
from app.service.runtime import Runtime, Study
from app.settings import Settings
from app.store import channels
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.channels import ChannelKind, StoredChannel
from app.store.contacts import Contact
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input, OptionalReason
from app.trial.participants.phone_numbers import read_international

TEST_ID_PREFIX = "test-"
_TEST_TEXT = "This is a test from reBandit. There is no need to reply."
_TEST_LASTS = timedelta(minutes=10)


def _sending_number(text: str) -> str:
    """Return a short code as it is, and any other number in the form E.164."""
    return text if re.fullmatch("[0-9]{5,6}", text) else read_international(text)


class NewChannel(Input):
    """How the study's texts are to be sent. It replaces what was set before."""

    kind: ChannelKind
    url: WebAddress | None = Field(None, description="For a webhook: where to post.")
    sender: Annotated[str, AfterValidator(_sending_number)] | None = Field(
        None, alias="from", description="For Twilio: the account's number or short code."
    )
    reason: OptionalReason = None

    @model_validator(mode="after")
    def _check_fields_of_kind(self) -> Self:
        """Refuse a channel that lacks its kind's field, or has the other kind's."""
        given = {"url": self.url, "from": self.sender}
        needed, other = ("url", "from") if self.kind == "webhook" else ("from", "url")
        if given[needed] is None:
            raise ValueError(f"{needed}: required for the kind {self.kind}")
        if given[other] is not None:
            raise ValueError(f"{other}: not used by the kind {self.kind}")
        return self


class ChannelTest(Input):
    """A test of the study's channel."""

    to: Annotated[str, AfterValidator(read_international)] | None = Field(
        None, description="Your own phone number, which SMS needs. It is not stored."
    )
    reason: OptionalReason = None


class ChannelSetting(Answer):
    """How the study's texts are sent."""

    kind: ChannelKind | None = Field(None, description="Null if the study has no channel.")
    url: str | None = None
    sender: str | None = Field(None, serialization_alias="from")
    replies_url: str | None = Field(None, description="Enter it at Twilio, for incoming messages.")
    problem: str | None = Field(None, description="What this instance lacks to send SMS.")
    test_report: str | None = Field(None, description="What Twilio has said of the last test.")


class SavedChannel(ChannelSetting):
    """A channel that has just been set."""

    secret: str | None = Field(None, description="It signs the webhook, and is shown only once.")


class ChannelTestResult(Answer):
    """What the receiver or Twilio answered to a test."""

    outcome: Outcome
    detail: str


def get_channel(runtime: Runtime, study: Study, settings: Settings) -> ChannelSetting:
    """Return the study's channel, without its secret."""
    stored = runtime.read(channels.of, study.id)
    return ChannelSetting() if stored is None else _describe(stored, study, settings)


def set_channel(
    runtime: Runtime, actor: Actor, study: Study, settings: Settings, new: NewChannel
) -> SavedChannel:
    """Replace the study's channel, and log that. A webhook gets a new secret each time."""
    sends_sms = new.kind == "twilio" and not study.simulated
    if sends_sms and (lack := twilio_account.why_no_sms(settings)):
        raise Conflict("sms_unavailable", lack)
    secret = new_secret() if new.kind == "webhook" else None
    stored = StoredChannel(study.id, new.kind, new.url, secret, new.sender)
    with runtime.requests.begin() as db:
        if not channels.put(db, stored, reserve_sender=sends_sms):
            other = channels.study_sending_from(db, str(new.sender))
            raise Conflict(
                "number_in_use",
                f"from: the study {other!r} has this number, and replies to the two could not be "
                "told apart; use another number, or remove that study's channel",
            )
        # The address is not logged: a webhook's URL is often its password.
        details = {"kind": new.kind}
        staff_actions.log(db, actor, "set_channel", study.id, reason=new.reason, details=details)
    return SavedChannel.of(_describe(stored, study, settings), secret=secret)


def remove_channel(runtime: Runtime, actor: Actor, study: Study, reason: str) -> None:
    """Leave the study without a channel, which frees its number. It is safe to repeat."""
    with runtime.requests.begin() as db:
        if channels.remove(db, study.id):
            staff_actions.log(db, actor, "remove_channel", study.id, reason=reason)


def send_test(
    runtime: Runtime, actor: Actor, study: Study, settings: Settings, test: ChannelTest
) -> ChannelTestResult:
    """Send one harmless text by the study's channel, and wait for the answer."""
    test_id = TEST_ID_PREFIX + token_hex(16)
    with runtime.requests.begin() as db:
        channel = channel_for(db, settings, study)
        if channel is None:
            raise Conflict("no_channel", "the study has no channel to test; set one first")
        if channel.kind == "twilio" and test.to is None:
            raise Invalid("invalid_input", "to: required, as the number that the test is sent to")
        now = runtime.study_time(db, study)
        channels.begin_test(db, study.id, test_id)
        staff_actions.log(db, actor, "test_channel", study.id, reason=test.reason)
    outgoing = Outgoing(
        id=test_id,
        type="test",
        study_id=study.id,
        participant_id=None,
        index=None,
        component=None,
        text=_TEST_TEXT,
        text_id=None,
        factors=None,
        contact=Contact(test.to) if test.to else None,
        expires_at=now + _TEST_LASTS,
        timestamp=now,
        rehearsal=study.simulated,
        seconds_left=_TEST_LASTS.total_seconds(),
    )
    return ChannelTestResult.model_validate(channel.send(outgoing))


def _describe(stored: StoredChannel, study: Study, settings: Settings) -> ChannelSetting:
    """Return what an admin may see of a channel at any time."""
    if stored.kind == "webhook" or study.simulated:
        return ChannelSetting.of(stored)
    replies_url = twilio_account.replies_url(settings, study.id) + twilio_account.WITH_RETRIES
    return ChannelSetting.of(
        stored,
        replies_url=replies_url if settings.public_url else None,
        problem=twilio_account.why_no_sms(settings),
    )
