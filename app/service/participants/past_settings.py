"""What governed a locked participant at an earlier moment, by the staff log."""

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.runtime import Runtime
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.trial.participants.changes import Settings, with_values
from app.trial.participants.stops import SettingsInForce


class PastSettings:
    """A participant's and their study's earlier settings. The log is read once, when needed."""

    def __init__(self, runtime: Runtime, db: Connection, participant: LockedParticipant) -> None:
        self._runtime = runtime
        self._db = db
        self._participant = participant

    def at(self, moment: datetime) -> SettingsInForce:
        """Return the settings without the changes that were made after this moment."""

        def later(changes: Sequence[Entry]) -> list[Entry]:
            return [entry for entry in changes if entry.changed_at and entry.changed_at > moment]

        participant = self._participant
        study_changes, own_changes = self._changes
        study = settings_before(participant.row.study, later(study_changes))
        version = self._runtime.study_in(self._db, participant.study.id, study.protocol_version)
        own = settings_before(participant.settings, later(own_changes))
        return SettingsInForce(study, own, version.rules.schedule)

    @cached_property
    def _changes(self) -> tuple[list[Entry], list[Entry]]:
        """The changes to the study, and those to the participant."""
        study_id, participant_id = self._participant.key
        return (
            staff_actions.changes_to(self._db, study_id, None),
            staff_actions.changes_to(self._db, study_id, [participant_id]),
        )


def settings_before(settings: Settings, changes: Sequence[Entry]) -> Settings:
    """Return the settings as they were before these changes, which must be the latest ones."""
    for change in reversed(changes):
        settings = with_values(settings, change.before or {})
    return settings
