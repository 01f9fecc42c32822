"""A phone or backend that acts for a participant, checked within the use case's transaction."""

from dataclasses import dataclass, field

from sqlalchemy import Connection

from app.service.access.callers import Caller, Permission, authenticate_in, authorise
from app.service.runtime import Runtime, Study


@dataclass
class Sender:
    """What a request claims. A use case gets its study from `admit`, and so never unchecked."""

    key: str | None = field(repr=False)
    address: str
    study_id: str
    participant_id: str
    caller: Caller | None = None  # once the key is known

    def admit(self, runtime: Runtime, db: Connection) -> Study:
        self.caller = authenticate_in(runtime, db, self.key, self.address)
        authorise(self.caller, Permission.REPORT, self.study_id, self.participant_id)
        return runtime.study_in(db, self.study_id)


def check_sender(runtime: Runtime, sender: Sender) -> None:
    with runtime.decisions.connect() as db:
        sender.admit(runtime, db)
