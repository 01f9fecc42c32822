"""What a channel is given to send, and what it says of the attempt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, Protocol

from app.store.channels import ChannelKind
from app.store.contacts import Contact

Outcome = Literal[
    "accepted",  # the receiver or the provider has it
    "retry",  # a repeat cannot double it
    "unknown",  # it may have gone, so it must never be sent again
    "refused",  # it did not go, and a repeat would not help
    "opted_out",  # the person has told the provider to stop
]


@dataclass(frozen=True)
class Outgoing:
    """One text for one person. A test belongs to no participant and no point."""

    id: str  # the same in every attempt
    type: Literal["message", "question", "test"]
    study_id: str
    participant_id: str | None
    index: int | None
    component: str | None
    text: str | None = field(repr=False)
    text_id: str | None
    factors: Mapping[str, str] | None
    contact: Contact | None = field(repr=False)
    expires_at: datetime
    timestamp: datetime  # when it fell due, on the study's clock
    rehearsal: bool
    seconds_left: float  # until it expires


class SendResult(NamedTuple):
    """What became of one attempt to send."""

    outcome: Outcome
    detail: str  # never holds a number, a name, a text or a secret
    provider_id: str | None = None
    retry_after: float | None = None  # the seconds for which the other side asks us to wait


class Channel(Protocol):
    """A study's way of sending. Several threads may use it at once."""

    @property
    def kind(self) -> ChannelKind: ...

    @property
    def repeats_safely(self) -> bool:
        """Whether a text that may have gone already can be sent again under its id."""

    def send(self, outgoing: Outgoing) -> SendResult:
        """Make one attempt, which ends within the time limit and never raises."""
