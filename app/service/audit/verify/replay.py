"""Replay one participant's reports and decisions, in the order in which they were recorded."""

from collections.abc import Sequence
from typing import NamedTuple

from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.runtime import Study
from app.store.decisions.records import StoredDecision, StoredReport, StoredReward
from app.trial import seals
from app.trial.calendar import point_numbered
from app.trial.design import Report
from app.trial.draw import Draw, draw_for
from app.trial.errors import Invalid
from app.trial.history import History, Situation

_Sealed = StoredReport | StoredDecision


class Replayed(NamedTuple):
    """A decision that awaits the check of its probability."""

    row: StoredDecision
    situation: Situation
    draw: Draw


class Replay:
    def __init__(self, study: Study, findings: Findings, rewards: Sequence[StoredReward]) -> None:
        self._study, self._findings = study, findings
        self._history = History(study.protocol)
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
            point = point_numbered(self._study.protocol, row.index)
            self._findings.compare(place, vars(row), vars(point))
            if isinstance(row, StoredReport):
                self._report(place, row)
            else:
                self._decision(place, row)
        for index, reward in self._unexplained_rewards.items():
            self._findings.add(Place(reward.participant_id, index), "reward", "no report gives it")
        return self._decisions

    def _report(self, place: Place, row: StoredReport) -> None:
        findings, index = self._findings, row.index
        self._check_seal(place, row, "report", seals.REPORT_INPUTS)
        try:
            self._reports[index] = self._study.protocol.read_report(row.report)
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
        findings, index = self._findings, row.index
        self._check_seal(place, row, "decision", seals.DECISION_INPUTS)
        draw = draw_for(self._study.seed, row.participant_id, index)
        action = int(draw.uniform < row.probability)
        findings.compare(
            place, vars(row), {"seed": draw.seed, "draw": draw.uniform, "action": action}
        )
        self._history.actions[index] = row.action
        try:
            point = point_numbered(self._study.protocol, index)
            situation = self._history.situation(point, self._reports[index])
        except (KeyError, Invalid):
            findings.add(place, "report", "it is missing, or gives no state")
            return
        findings.compare(place, vars(row), {"state": situation.state})
        findings.compare(place, vars(row), {"dosage": situation.dosage}, TIGHT)
        self._decisions.append(Replayed(row, situation, draw))

    def _check_seal(self, place: Place, row: _Sealed, record: str, inputs: tuple[str, ...]) -> None:
        if row.seal != seals.seal(self._study.seed, row, inputs):
            detail = f"its seal is broken: one of {', '.join(inputs)} has changed"
            self._findings.add(place, record, detail)
