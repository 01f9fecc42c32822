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
from app.trial.changes import ParticipantSettings
from app.trial.history import History


class Locked(NamedTuple):
    """A participant whom no other transaction can touch until ours ends."""

    key: ParticipantKey
    study: Study  # under the protocol in force, which cannot change meanwhile either
    standing: Standing
    now: datetime  # on the study's clock
    history: History
    reported: set[int]  # the points that have a report

    @property
    def settings(self) -> ParticipantSettings:
        return self.standing.settings

    @property
    def calendar(self) -> Calendar:
        return self.settings.calendar(self.study.protocol)

    def next_sequence(self) -> int:
        return len(self.reported) + len(self.history.actions) + 1

    def check_taking_records(self) -> None:
        self.standing.study.check_open()
        self.settings.check_not_withdrawn()


def lock(runtime: Runtime, db: Connection, key: ParticipantKey) -> Locked:
    found = standings.lock(db, key)
    study = runtime.study_in(db, key.study_id, found.study.protocol_version if found else None)
    if found is None:
        raise not_enrolled(key.participant_id)
    actions = dict(zip(found.decided, found.actions, strict=True))
    rewards = dict(sorted(zip(found.rewarded, found.rewards, strict=True)))
    now = found.simulated_now or runtime.live_time()
    history = History(study.protocol, actions, rewards)
    return Locked(key, study, found, now, history, set(found.reported))
