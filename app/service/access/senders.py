"""A phone or backend that acts for a participant, checked within the use case's transaction."""

from dataclasses import dataclass, field

from sqlalchemy import Connection

from app.service.access.callers import Caller, Permission, authenticate_in, authorise
from app.service.runtime import Runtime
from app.store.participants import ParticipantKey


@dataclass
class Sender:
    """A request's key, and the participant that it claims to act for.

    A use case gets the participant from `admit`, so that the claim is never used unchecked.
    """

    key: str | None = field(repr=False)
    address: str
    claimed: ParticipantKey
    permission: Permission  # the one that the route requires
    caller: Caller | None = None  # once the key is known, or from the start for someone signed in

    def admit(self, runtime: Runtime, db: Connection) -> tuple[ParticipantKey, Caller]:
        """Authenticate and authorise the sender, and return the participant and the caller."""
        self.caller = self.caller or authenticate_in(runtime, db, self.key, self.address)
        authorise(self.caller, self.permission, *self.claimed)
        return self.claimed, self.caller
