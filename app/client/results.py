"""What a client tells its app."""

from dataclasses import dataclass
from typing import Any, Literal

Json = dict[str, Any]


@dataclass(frozen=True)
class Send:
    """Show the message now. No point gives this twice."""

    index: int
    message: str | None  # the kind of message, where the protocol has kinds
    factors: dict[str, str]  # each factor's level
    decision: Json  # the service's whole answer
    kind: Literal["send"] = "send"


@dataclass(frozen=True)
class DontSend:
    """The point is decided, and takes a reward, but nothing is to be shown."""

    index: int
    reason: str  # not_assigned, already_shown, late, or an `unavailable_reason`
    decision: Json
    kind: Literal["dont_send"] = "dont_send"


@dataclass(frozen=True)
class NoDecision:
    """Show nothing. The report is kept, and will be sent."""

    reason: str  # no_answer, late, or the code of the service's refusal
    detail: str
    kind: Literal["no_decision"] = "no_decision"


Result = Send | DontSend | NoDecision


@dataclass(frozen=True)
class Notice:
    """Something for the app's developers. It may quote a value that was sent."""

    code: str  # `note` for one of the service's notes; or why an item was set aside
    path: str
    detail: str


@dataclass(frozen=True)
class SetAside:
    """An item that the service refused for good."""

    path: str
    body: Json
    code: str
    detail: str


class ServiceError(Exception):
    """The service refused a request, or did not answer it. `code` says which."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(f"{code}: {detail}")
        self.code = code
        self.detail = detail
