"""Replay who qualified for each stage, and check that it was drawn at the right time."""

from collections import ChainMap, deque
from collections.abc import Mapping
from datetime import timedelta

from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import CALENDAR_ERRORS, Findings, Place
from app.service.audit.verify.records import Records
from app.store.allocations import Allocation
from app.store.decisions.records import StoredDecision
from app.trial.assignment.qualifying import Known, day_of_draw, why_not_qualified
from app.trial.errors import Invalid
from app.trial.participants.history import History
from app.trial.protocol.stages import Pathway, Stage
from app.trial.schedule.calendar import Calendar
from app.trial.states.design import State

_CLOCK_SHIFT = timedelta(hours=1)  # newer time-zone data may move a day's start by so much


class StageReplay:
    """Settles each of a participant's stages at the place among the records where it was made."""

    def __init__(
        self,
        records: Records,
        circumstances: Circumstances,
        attributes: Mapping[int, State],
        history: History,
        findings: Findings,
    ) -> None:
        self._records = records
        self._circumstances = circumstances
        self._attributes = attributes  # by version
        self._history = history
        self._findings = findings
        # What an erased participant qualified by is gone.
        is_erased = circumstances.settings.at(circumstances.governance.stored.log_length).erased
        self._waiting = deque(
            row for row in circumstances.allocations if row.stage and not is_erased
        )
        self._settled: dict[str, str | None] = {}
        self.pathway = Pathway(circumstances.arm)

    def apply_through(self, sequence: float) -> None:
        """Check and apply the stages settled up to the record with this sequence number."""
        while self._waiting and self._waiting[0].last_sequence <= sequence:
            row = self._waiting.popleft()
            try:
                self._check(row)
            except (Invalid, LookupError, TypeError, AttributeError, *CALENDAR_ERRORS):
                detail = "what it was settled by is missing or malformed"
                self._findings.add(Place(row.participant_id), f"stage {row.stage}", detail)
            self._settled[str(row.stage)] = row.arm
            self.pathway = Pathway.of(self._circumstances.arm, self._settled)

    def check_decision(self, place: Place, row: StoredDecision) -> None:
        """Report a decision that names other arms, or that was made before a stage that was due."""
        self._findings.compare(place, vars(row), {"stages": dict(self.pathway.stages) or None})
        for name, stage in self._history.protocol.stages.items():
            if stage.day and row.day >= stage.day and name not in self._settled:
                self._findings.add(place, f"stage {name}", "it was due, and had not been settled")

    def _check(self, row: Allocation) -> None:
        """Work out again whether the participant qualified, from the records before the draw."""
        circumstances = self._circumstances
        place = Place(row.participant_id)
        protocol = circumstances.governance.study_at(row.log_position).protocol
        stage = protocol.stages[str(row.stage)]
        in_force = circumstances.in_force(row.log_position)
        if not self._was_due(row, stage, in_force.calendar):
            self._findings.add(place, f"stage {row.stage}", "it was not drawn on its day")
        records = self._records
        reports = {
            report.index: report.report
            for report in records.reports
            if report.sequence <= row.last_sequence
        }
        known = Known(
            attributes=self._attributes.get(in_force.participant.attributes_version, {}),
            reports=list(reports.values()),
            states={
                decision.index: decision.state
                for decision in records.decisions
                if decision.sequence <= row.last_sequence and decision.index in reports
            },
            rewards=ChainMap(self._history.rewards, *self._history.other_rewards.values()),
        )
        cause = why_not_qualified(protocol, stage, circumstances.arm, in_force, row.day or 0, known)
        self._findings.compare(place, vars(row), {"cause": cause})
        self._findings.checked["stages"] += 1

    def _was_due(self, row: Allocation, stage: Stage, calendar: Calendar) -> bool:
        """Whether the draw has the right day, and that day had begun for us or the phone."""
        moments = row.allocated_at - _CLOCK_SHIFT, row.allocated_at + _CLOCK_SHIFT
        if row.day not in [day_of_draw(stage, calendar, moment) for moment in moments]:
            return False
        if stage.day is None or calendar.day_at(moments[-1]) >= stage.day:
            return True
        return any(
            report.sequence == row.last_sequence + 1 and report.day >= stage.day
            for report in self._records.reports
        )
