"""Take a participant's latest values, for the decisions that the service makes by itself."""

from pydantic import Field

from app.service.access.senders import Sender
from app.service.answers import Answer
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store import latest_states
from app.store.latest_states import LatestState
from app.trial.errors import Conflict
from app.trial.fields import Input, StateValue
from app.trial.protocol.ranges import check_latest_state
from app.trial.records.seals import as_jsonb


class NewState(Input):
    """A participant's latest values. What is left out stays as it is."""

    state: dict[str, StateValue | None] = Field(
        default_factory=dict, description="Null makes a value unknown again."
    )
    available: bool | None = Field(
        default=None, description="False holds until true is sent: no point is randomised."
    )


class StateInForce(Answer):
    """The values that the service's next decisions for a participant will use."""

    state: dict[str, float | str]
    available: bool
    notes: list[str] = Field(description="What is allowed, but is probably a mistake.")


def set_state(runtime: Runtime, sender: Sender, new: NewState) -> StateInForce:
    """Merge checked values into the participant's latest ones, and return them all."""
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, _ = sender.admit(runtime, db)
        participant = lock(runtime, db, key)
        protocol = participant.study.protocol
        if not protocol.dispatched:
            raise Conflict(
                "not_dispatched",
                "the protocol has no `dispatch`, so send these with each request for a decision",
            )
        participant.check_taking_records()
        notes = check_latest_state(protocol, new.state)
        earlier = latest_states.of(db, key)
        state = {
            name: value
            for name, value in (earlier.state | new.state).items()
            if value is not None and name in protocol.reported_states
        }
        available = earlier.available if new.available is None else new.available
        latest_states.put(db, key, LatestState(as_jsonb(state), available))
    return StateInForce(state=state, available=available, notes=notes)
