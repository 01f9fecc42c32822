"""What the record says of how a trial was designed and run, for its methods."""

from collections.abc import Collection, Mapping
from datetime import date
from typing import NamedTuple

from app.service.manuscript.flow import Flow
from app.store.manuscript import ReleaseDecisions
from app.trial.protocol.protocol import Protocol


class Amendment(NamedTuple):
    """One amendment that was made after the first participant was enrolled."""

    before: Protocol
    after: Protocol
    enrolled: int  # by then
    made_on: date | None  # this and the reason are None where they must be left out
    reason: str | None


class TrialRecord(NamedTuple):
    """All that the methods are written from."""

    protocol: Protocol  # as it was when the first participant was enrolled
    amendments: list[Amendment]
    flow: Flow
    decisions: list[ReleaseDecisions]
    updates: dict[str | None, int]  # by learning component
    update_releases: list[str]
    pauses: int  # of the whole study
    losses: int  # restores of the database that may have lost records
    is_rehearsal: bool
    binary: Collection[str | None] = ()  # the components whose rewards were all 0 or 1
    # By component, the lengths in minutes of the windows over which imported rewards were summed.
    import_windows: Mapping[str | None, Collection[int]] = {}
    corrected_rewards: int = 0
    excluded_after_use: int = 0  # participants whom a policy had learned from
    erased_after_use: int = 0
    restarts: int = 0  # updates that began afresh because of those

    @property
    def versions(self) -> list[Protocol]:
        """Each version of the protocol that was in force while anyone was enrolled."""
        return [self.protocol, *(amendment.after for amendment in self.amendments)]
