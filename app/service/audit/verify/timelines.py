"""The settings that were in force at each position of the staff log."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime
from typing import Generic

from app.service.audit.verify.findings import Findings, Place
from app.store.audit.staff_actions import Entry
from app.trial.participants.changes import Settings, with_values


class Timeline(Generic[Settings]):
    """A study's or a participant's settings after each of their changes.

    It starts from the stored settings and undoes each change, checking it on the way.
    """

    def __init__(self, stored: Settings, changes: Sequence[Entry], findings: Findings) -> None:
        self._changes = changes
        self._numbers = [change.number for change in changes]
        self._settings: list[Settings] = [stored]
        for change in reversed(changes):
            place = Place(change.subject, log_entry=change.number)
            after = self._settings[-1]
            try:
                expected = with_values(after, change.after or {})
                self._settings.append(with_values(after, change.before or {}))
            except (ValueError, TypeError):
                findings.add(place, "change", "its values are malformed")
                self._settings.append(after)
            else:
                findings.compare(place, vars(after), vars(expected))
        self._settings.reverse()

    @property
    def first(self) -> Settings:
        """The settings before any change."""
        return self._settings[0]

    def at(self, log_position: int, by: datetime | None = None) -> Settings:
        """Return the settings at this position of the log.

        With `by`, the changes that were made after that time are left out.
        """
        count = bisect_right(self._numbers, log_position)
        while by and count and (self._changes[count - 1].changed_at or by) > by:
            count -= 1
        return self._settings[count]

    def changes_up_to(self, log_position: int) -> Sequence[Entry]:
        """Return the changes up to and including this position of the log."""
        return self._changes[: bisect_right(self._numbers, log_position)]
