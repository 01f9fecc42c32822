"""A participant's lock, which puts all that happens to them in one order."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.participants.lookups import not_enrolled
from app.service.runtime import Runtime, Study
from app.store.decisions import standings
from app.store.decisions.standings import Standing
from app.store.participants import ParticipantKey
from app.trial.calendar import Calendar
from app.trial.errors import Conflict
from app.trial.history import History


class Locked(NamedTuple):
    """A participant whom no other transaction can touch until ours ends."""

    key: ParticipantKey
    standing: Standing
    calendar: Calendar
    now: datetime  # on the study's clock
    history: History
    reported: set[int]  # the points that have a report

    def next_sequence(self) -> int:
        return len(self.reported) + len(self.history.actions) + 1

    def check_not_withdrawn(self) -> None:
        if self.standing.status == "withdrawn":
            raise Conflict("withdrawn", "the participant has withdrawn")


def lock(runtime: Runtime, db: Connection, study: Study, participant_id: str) -> Locked:
    key = ParticipantKey(study.id, participant_id)
    found = standings.lock(db, key)
    if found is None:
        raise not_enrolled(participant_id)
    calendar = Calendar(
        study.protocol,
        found.start_date,
        found.timezone,
        found.consent_start_date,
        found.consent_end_date,
    )
    actions = dict(zip(found.decided, found.actions, strict=True))
    rewards = dict(sorted(zip(found.rewarded, found.rewards, strict=True)))
    now = found.simulated_now or runtime.live_time()
    history = History(study.protocol, actions, rewards)
    return Locked(key, found, calendar, now, history, set(found.reported))
