"""What governed one participant at each position of the staff log, and at each time."""

from collections.abc import Sequence
from datetime import datetime

from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.service.participants.losses import losses_in
from app.store.allocations import Allocation
from app.store.decisions.records import StoredDecision, StoredReport
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import ParticipantSettings
from app.trial.participants.history import History
from app.trial.participants.stops import SettingsInForce
from app.trial.protocol.stages import Pathway


class Circumstances:
    """The protocol and the settings that applied to one participant, over the whole study."""

    def __init__(
        self,
        governance: Governance,
        settings: Timeline[ParticipantSettings],
        arm: str | None,
        allocations: Sequence[Allocation],
    ) -> None:
        self.governance = governance
        self.settings = settings
        self.arm = arm
        self.allocations = allocations

    def rules_of(self, pathway: Pathway, protocol_version: int, component: str | None) -> Rules:
        """Return the rules of a pathway, by protocol version and component."""
        return self.governance.study_under(protocol_version).rules_of(pathway, component)

    def pathway_of(self, row: StoredDecision) -> Pathway:
        """Return the pathway that a decision names. The replay checks that it is the right one."""
        stages = row.stages if isinstance(row.stages, dict) else {}
        return Pathway.of(self.arm, {name: str(arm) for name, arm in stages.items()})

    def pathway_at_plan(self, number: int) -> Pathway:
        """Return the participant's pathway as it was when the plan with this number was made."""
        earlier = (row for row in self.allocations if row.plan_count < number)
        return Pathway.of(self.arm, {row.stage: row.arm for row in earlier if row.stage})

    def in_force(
        self, log_position: int, by: datetime | None = None, pathway: Pathway | None = None
    ) -> SettingsInForce:
        """Return the study's and the participant's settings at that position of the log.

        With `by`, the changes after that time are left out. Only plans need the `pathway`.
        """
        settings = self.governance.timeline.at(log_position, by)
        study = self.governance.study_under(settings.protocol_version)
        return study.in_force(settings, self.settings.at(log_position, by), pathway or Pathway())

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
