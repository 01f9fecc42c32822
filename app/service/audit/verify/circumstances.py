"""What governed one participant at each position of the staff log, and at each time."""

from collections.abc import Sequence
from datetime import datetime

from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.service.participants.losses import losses_in
from app.store.decisions.records import StoredDecision, StoredReport
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.stops import SettingsInForce


class Circumstances:
    """The protocol and the settings that applied to one participant, over the whole study."""

    def __init__(
        self, governance: Governance, settings: Timeline[ParticipantSettings], arm: str | None
    ) -> None:
        self.governance = governance
        self.settings = settings
        arms = governance.study_at(0).protocol.arms
        self._arm = arm if arm in arms else next(iter(arms), None)  # a wrong one is named elsewhere

    def rules_of(self, protocol_version: int, component: str | None) -> Rules:
        """Return the rules for the participant's arm, by protocol version and component."""
        return self.governance.study_under(protocol_version).rules_by_arm_and_component[
            self._arm, component
        ]

    def in_force(self, log_position: int, by: datetime | None = None) -> SettingsInForce:
        """Return the study's and the participant's settings at that position of the log.

        With `by`, the changes after that time are left out.
        """
        study = self.governance.timeline.at(log_position, by)
        schedule = self.governance.study_under(study.protocol_version).rules.schedule
        return SettingsInForce(study, self.settings.at(log_position, by), schedule)

    def recall_losses(
        self,
        history: History,
        log_position: int,
        reports: Sequence[StoredReport],
        decisions: Sequence[StoredDecision],
    ) -> None:
        """Give the history the losses that the service knew of at that position."""
        history.losses = losses_in(
            self.governance.timeline.changes_up_to(log_position),
            self.settings.changes_up_to(log_position),
            self.in_force(log_position).calendar,
        )
        history.lost_at = {}
        for loss in history.losses:
            decided = {
                row.index
                for row in decisions
                if row.log_position < loss.log_number and row.unavailable_reason != "lost"
            }
            reported = {row.index for row in reports if row.log_position < loss.log_number}
            history.lost_at.update(loss.messages(decided, reported))
