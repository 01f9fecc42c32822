"""Send an SMS through Twilio, which cannot tell a repeat from a new message."""

from dataclasses import dataclass, field

from app.service.channels.interface import Outgoing, SendResult
from app.service.channels.twilio_account import why_no_sms
from app.settings import Settings
from app.store.channels import ChannelKind


@dataclass(frozen=True)
class SmsChannel:
    """Sends from one number of the installation's Twilio account."""

    settings: Settings = field(repr=False)
    sender: str
    is_rehearsal: bool
    kind: ChannelKind = "twilio"
    repeats_safely: bool = False

    def send(self, outgoing: Outgoing) -> SendResult:
        """Ask Twilio once to send the text. A rehearsal only pretends to."""
        if self.is_rehearsal or outgoing.rehearsal:
            return SendResult("accepted", "a rehearsal sends no SMS")
        if not (outgoing.contact and outgoing.contact.phone):
            return SendResult("refused", "the participant has no phone number")
        if not outgoing.text:
            return SendResult("refused", "the protocol has no text for it")
        if lack := why_no_sms(self.settings):
            return SendResult("retry", lack)
        try:
            from app.service.channels.twilio_client import create_message  # of the extra `sms`
        except ImportError:
            return SendResult("retry", "the package twilio cannot be loaded; install it anew")
        return create_message(self.settings, self.sender, outgoing.contact.phone, outgoing)
