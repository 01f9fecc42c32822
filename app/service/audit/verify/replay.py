"""Replay one participant's reports and decisions in their order, under the rules of their time."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfoNotFoundError

from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.timelines import Timeline
from app.store.decisions.records import StoredDecision, StoredReport, StoredReward
from app.trial import seals
from app.trial.calendar import point_numbered
from app.trial.changes import ParticipantSettings, why_unavailable
from app.trial.design import Report
from app.trial.draw import Draw, draw_for
from app.trial.errors import Invalid, Refusal
from app.trial.history import History, Situation
from app.trial.reward_model import RewardModel

_Sealed = StoredReport | StoredDecision

# A country can move its clocks before the time zone data knows, and an audit has the newer data.
_CLOCK_SHIFTS = [timedelta(hours=hours) for hours in (0, -1, 1)]


class Replayed(NamedTuple):
    """A decision that awaits the check of its probability."""

    row: StoredDecision
    model: RewardModel
    situation: Situation
    draw: Draw


class Replay:
    def __init__(
        self,
        governance: Governance,
        settings: Timeline[ParticipantSettings] | None,  # None if the enrolment is lost
        rewards: Sequence[StoredReward],
        findings: Findings,
    ) -> None:
        self._governance, self._settings, self._findings = governance, settings, findings
        self._study = governance.study_at(0)
        self._history = History(self._study.protocol)
        self._reports: dict[int, Report] = {}
        self._unexplained_rewards = {row.index: row for row in rewards}
        self._decisions: list[Replayed] = []

    def run(
        self, reports: Sequence[StoredReport], decisions: Sequence[StoredDecision]
    ) -> list[Replayed]:
        last = 0
        recorded: list[_Sealed] = [*reports, *decisions]
        for row in sorted(recorded, key=lambda row: row.sequence):
            place = Place(row.participant_id, row.index)
            if row.sequence != last + 1:
                detail = f"record {row.sequence} follows record {last}: one is missing or moved"
                self._findings.add(place, "sequence", detail)
            last = row.sequence
            self._study = self._governance.study_at(row.log_position)
            self._history.protocol = self._study.protocol
            point = point_numbered(self._study.protocol, row.index)
            self._findings.compare(place, vars(row), vars(point))
            self._check_allowed(place, row)
            if isinstance(row, StoredReport):
                self._report(place, row)
            else:
                self._decision(place, row)
        for index, reward in self._unexplained_rewards.items():
            self._findings.add(Place(reward.participant_id, index), "reward", "no report gives it")
        return self._decisions

    def _report(self, place: Place, row: StoredReport) -> None:
        findings, index, protocol = self._findings, row.index, self._study.protocol
        inputs = seals.report_inputs(row.log_position)
        findings.check_seal(place, "report", self._study.seed, row, inputs)
        try:
            self._reports[index] = protocol.read_report(row.report)
            self._reports[index].check_ranges(protocol.state, protocol.reward)
        except Invalid as error:
            findings.add(place, "report", error.detail)
            return
        if reward := self._history.add_report(index, self._reports[index]):
            expected = reward._asdict()
            place = place._replace(point=expected.pop("decision_index"))
            if stored := self._unexplained_rewards.pop(reward.decision_index, None):
                findings.compare(place, vars(stored), expected, TIGHT)
            else:
                findings.add(place, "reward", "the row is missing")

    def _decision(self, place: Place, row: StoredDecision) -> None:
        findings, index, study = self._findings, row.index, self._study
        inputs = seals.decision_inputs(row.log_position)
        findings.check_seal(place, "decision", study.seed, row, inputs)
        draw = draw_for(study.seed, row.participant_id, index)
        expected = {
            "protocol_version": study.protocol_version,
            "available": row.unavailable_reason is None,
            "seed": draw.seed,
            "draw": draw.uniform,
            "action": int(draw.uniform < row.probability),
        }
        findings.compare(place, vars(row), expected)
        self._history.actions[index] = row.action
        try:
            point = point_numbered(study.protocol, index)
            situation = self._history.situation(point, self._reports[index])
        except (KeyError, Invalid):
            findings.add(place, "report", "it is missing, or gives no state")
            return
        findings.compare(place, vars(row), {"state": situation.state})
        findings.compare(place, vars(row), {"dosage": situation.dosage}, TIGHT)
        self._decisions.append(Replayed(row, study.model, situation, draw))

    def _check_allowed(self, place: Place, row: _Sealed) -> None:
        """By the statuses and the calendar then in force."""
        if row.log_position > self._governance.stored.log_length:
            self._findings.add(place, "staff log", f"it lacks entry {row.log_position}")
        if row.log_position and self._settings:
            settings = self._settings.at(row.log_position)
            moment = row.received_at if isinstance(row, StoredReport) else row.decided_at
            objections = (self._objection(row, settings, moment, by) for by in _CLOCK_SHIFTS)
            if (first := next(objections)) and all(objections):
                self._findings.add(place, *first)
        elif isinstance(row, StoredDecision) and not row.log_position and not row.available:
            # Release 0.1.0 did not record where among the decisions a pause came.
            reason = "paused" if row.requested_available else "requested"
            self._findings.compare(place, vars(row), {"unavailable_reason": reason})

    def _objection(
        self, row: _Sealed, settings: ParticipantSettings, moment: datetime, shift: timedelta
    ) -> tuple[str, str] | None:
        """A field, and what is wrong with it."""
        study, protocol = self._governance.timeline.at(row.log_position), self._study.protocol
        point, calendar = point_numbered(protocol, row.index), settings.calendar(protocol)
        try:
            now = moment + shift
            study.check_open()
            settings.check_not_withdrawn()
            if isinstance(row, StoredReport):
                calendar.check_report(point, now, max(self._history.actions, default=0))
                return None
            calendar.check_decision(point, now)
            reason = why_unavailable(row.requested_available, study, settings, now)
        except Refusal as refusal:
            return refusal.code, f"it should have been refused: {refusal.detail}"
        except (ValueError, OverflowError, OSError, ZoneInfoNotFoundError):
            return "calendar", "its dates or time zone are malformed"
        if reason == row.unavailable_reason:
            return None
        return "unavailable_reason", f"stored {row.unavailable_reason!r}, recomputed {reason!r}"
