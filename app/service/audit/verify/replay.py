"""Replay one participant's records in their order, under the rules of their time."""

import math
from collections import Counter
from collections.abc import Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from app.service.audit.verify import earlier_rules, first_release
from app.service.audit.verify.allowed import Record, asking_of, check_allowed
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.plans import PlanReplay
from app.service.audit.verify.records import Records
from app.service.audit.verify.stages import StageReplay
from app.store.attributes import StoredAttributes
from app.store.decisions.plans import StoredPlan
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.store.dispatch.readings import StoredReading
from app.trial.assignment.assigning import DecisionInputs
from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.caps import CAPS
from app.trial.assignment.draw import draw_for
from app.trial.assignment.rules import Rules
from app.trial.errors import Invalid
from app.trial.participants.history import History
from app.trial.participants.situations import Situation, check_complete, missing_states
from app.trial.protocol import ranges
from app.trial.records import seals
from app.trial.schedule.points import Point
from app.trial.states.design import Report, State
from app.trial.states.state_rules import SuppliedState


class Replayed(NamedTuple):
    """A decision that awaits the check of its probability."""

    row: StoredDecision
    rules: Rules
    occasion: DecisionInputs
    still_to_come: Set[int]  # the points decided ahead that it could not yet count


class Replay:
    """Rebuilds one participant's history record by record, and checks each against it."""

    def __init__(
        self,
        circumstances: Circumstances,
        records: Records,
        attributes: Sequence[StoredAttributes],
        findings: Findings,
    ) -> None:
        self._circumstances = circumstances
        self._records = records
        self._findings = findings
        self._attributes = {row.version: row.attributes for row in attributes}
        self._study = circumstances.governance.study_at(0)
        self._rules = self._study.rules
        self._reports: dict[int, Report] = {}
        self._revisions: Counter[int] = Counter()  # how many rewards each point has had
        # The rewards that came with a report, until that report explains them.
        self._rewards_from_reports = {
            (row.index, row.revision): row for row in records.rewards if row.sequence is None
        }
        self._outcome_revisions: Counter[tuple[int, str]] = Counter()
        self._awaited_outcomes: dict[
            tuple[int, str], float
        ] = {}  # outcomes that a report has just brought
        self._last_reported: Counter[str | None] = Counter()  # by component
        # What made up the history, in the order in which it did.
        self.trail: list[Replayed | StoredReward | StoredPlan] = []
        self.history = History(self._study.protocol)
        self.last_sequence = 0
        self._plans = PlanReplay(records, circumstances, self.history, findings, self.trail.append)
        self._stages = StageReplay(records, circumstances, self._attributes, self.history, findings)

    def run(self) -> list[Replayed]:
        """Replay all the records, and return the decisions whose probabilities remain to check."""
        reports, decisions, rewards, outcomes, _, readings = self._records
        recorded: list[Record | StoredReading]
        recorded = [*reports, *decisions, *rewards, *outcomes, *readings]
        numbered = [(row.sequence, row) for row in recorded if row.sequence is not None]
        for sequence, row in sorted(numbered, key=lambda pair: pair[0]):
            self._plans.apply_through(sequence - 1)
            self._stages.apply_through(sequence - 1)
            self._replay(sequence, row)
        self._plans.finish()
        self._stages.apply_through(math.inf)
        for row in self._rewards_from_reports.values():
            self._findings.add(Place(row.participant_id, row.index), "reward", "no report gives it")
        for index, name in self._awaited_outcomes:
            self._findings.add(Place(reports[0].participant_id, index), name, "the row is missing")
        return [step for step in self.trail if isinstance(step, Replayed)]

    def _replay(self, sequence: int, row: Record | StoredReading) -> None:
        """Check one record's place in the sequence, and replay it under the rules of its time."""
        circumstances = self._circumstances
        findings = self._findings
        place = Place(row.participant_id, row.index)
        position = row.log_position
        if sequence != self.last_sequence + 1:
            detail = f"record {sequence} follows record {self.last_sequence}"
            findings.add(place, "sequence", f"{detail}: one is missing or moved")
        if position > circumstances.governance.stored.log_length:
            findings.add(place, "staff log", f"it lacks entry {position}")
        self.last_sequence = sequence
        if isinstance(row, StoredReading):  # `DispatchCheck` holds it to its reply and its reward
            return
        self._study = circumstances.governance.study_at(position)
        self.history.protocol = self._study.protocol
        self.history.start_date = circumstances.settings.at(position).start_date
        point = self._study.protocol.schedule.point(row.index)
        self._rules = self._study.rules_of(self._stages.pathway, point.component)
        last_reported = self._last_reported[point.component]
        if isinstance(row, StoredDecision):
            self._replay_decision(place, row, point, last_reported)
            return
        check_allowed(row, circumstances, self._rules, self.history, last_reported, findings)
        if isinstance(row, StoredOutcome):
            self._replay_outcome(place, row)
        elif isinstance(row, StoredReward):
            self._replay_reward(place, row)
        else:
            findings.compare(place, vars(row), vars(point))
            self._last_reported[point.component] = max(last_reported, row.index)
            self._replay_report(place, row)

    def _replay_report(self, place: Place, row: StoredReport) -> None:
        """Check a report, add it to the history, and check the reward that it brought."""
        findings = self._findings
        index = row.index
        keys = self._rules.keys
        inputs = first_release.seal_inputs(row)
        findings.check_seal(place, "report", self._study.seed, row, inputs)
        try:
            if not isinstance(row.report, dict):
                raise Invalid("invalid_input", "report: must be an object")
            self._reports[index] = keys.read_report(row.report)
            ranges.check_report(keys, row.report, self._reports[index])
        except Invalid as error:
            findings.add(place, "report", error.detail)
            return
        previous = self.history.previous(index)
        for name, value in ranges.outcomes_in(keys, row.report).items():
            if previous in self.history.actions and not self._outcome_revisions[previous, name]:
                self._awaited_outcomes[previous, name] = value
        if reward := self.history.add_report(index, self._reports[index]):
            place = place._replace(point=reward.decision_index)
            if stored := self._rewards_from_reports.pop((reward.decision_index, 0), None):
                expected = StoredReward(row.study_id, row.participant_id, *reward, row.log_position)
                self._compare_reward(place, stored, expected)
            else:
                findings.add(place, "reward", "the row is missing")

    def _replay_reward(self, place: Place, row: StoredReward) -> None:
        """Check a reward or correction that came apart from a report, and add it to the history."""
        self._findings.check_seal(place, "reward", self._study.seed, row, seals.REWARD)
        if row.index not in self.history.actions or not math.isfinite(row.as_sent or 0):
            self._findings.add(place, "reward", "it is no number, or no decision comes before it")
            return
        recomputed = self.history.add_reward(row.index, row.as_sent)._asdict()
        del recomputed["decision_index"]
        expected = replace(row, **recomputed, revision=self._revisions[row.index])
        self._compare_reward(place, row, expected)

    def _replay_outcome(self, place: Place, row: StoredOutcome) -> None:
        """Check a further outcome's seal, its clipped value and its revision."""
        self._findings.check_seal(place, "outcome", self._study.seed, row, seals.OUTCOME)
        limits = self._rules.keys.outcomes.get(row.name)
        key = (row.index, row.name)
        if limits is None or row.index not in self.history.actions:
            self._findings.add(place, "outcome", "it has no name in the protocol, or no decision")
            return
        sent = self._awaited_outcomes.pop(key, row.as_sent)
        value = None if sent is None else limits.clip(sent)
        expected = {"value": value, "revision": self._outcome_revisions[key]}
        self._findings.compare(place, vars(row), expected)
        self._outcome_revisions[key] += 1

    def _compare_reward(self, place: Place, stored: StoredReward, expected: StoredReward) -> None:
        """Compare a stored reward with the recomputed one, and count it as a revision."""
        self._revisions[stored.index] += 1
        self.trail.append(stored)
        self._findings.compare(place, vars(stored), vars(expected), TIGHT)

    def _replay_decision(
        self, place: Place, row: StoredDecision, point: Point, last_reported: int
    ) -> None:
        """Check a decision's draw, availability and state, and add it to the history.

        Its probability is checked later, with the policy version that gave it.
        """
        findings = self._findings
        study = self._study
        rules = self._rules
        self._check_draw(place, row, point)
        self._stages.check_decision(place, row)
        moment = row.decided_at
        try:
            asking = asking_of(row, point)
            moment = asking.moment
            earlier = self._history_before(row, asking)
            check_allowed(row, self._circumstances, rules, earlier, last_reported, findings)
            self._check_earlier_block(place, row, asking)
            situation = self._situation(row, point, earlier)
            occasion = DecisionInputs.of(
                study.seed, row.participant_id, rules, earlier, asking, situation, row.available
            )
        except (LookupError, Invalid, TypeError, ValueError, AttributeError, OverflowError):
            findings.add(place, "report", "it or the enrolment is missing, or gives no state")
            return
        finally:
            probability = row.probability if row.available else None
            self.history.add_decision(point, moment, row.action, probability)
        self._compare_state(place, row.state, situation.state)
        dosages = {
            name: getattr(situation, name) for name in ("dosage", "slow_dosage", "send_rate")
        }
        findings.compare(place, vars(row), dosages, TIGHT)
        still_to_come = earlier.left_out - self.history.left_out
        self.trail.append(Replayed(row, rules, occasion, still_to_come))

    def _check_draw(self, place: Place, row: StoredDecision, point: Point) -> None:
        """Check a decision's seal, its random draw, and that its action follows from that draw."""
        findings = self._findings
        study = self._study
        findings.compare(place, vars(row), vars(point))
        findings.check_seal(place, "decision", study.seed, row, first_release.seal_inputs(row))
        draw = draw_for(study.seed, row.participant_id, row.index)
        origin = "asked" if row.assumed_report is None else "ahead"
        expected = {
            "protocol_version": study.protocol_version,
            "available": row.unavailable_reason is None,
            "origin": "dispatched" if point.component in study.protocol.dispatched else origin,
            "seed": draw.seed,
            "draw": draw.uniform,
            "action": int(draw.uniform < row.probability),
        }
        findings.compare(place, vars(row), expected)

    def _history_before(self, row: StoredDecision, asking: DecisionRequest) -> History:
        """Return the history as this decision saw it."""
        history = self.history
        circumstances = self._circumstances
        if earlier_rules.release_of(row):
            return history
        in_force = circumstances.in_force(row.log_position)
        if in_force.study.lost_until:
            reports, decisions, *_ = self._records
            circumstances.recall_losses(history, row.log_position, reports, decisions)
        if asking.point.component in in_force.schedule.triggered:
            history.calendar = in_force.calendar
        if not history.plans:
            return history
        return asking.history_before(history, self._rules, in_force.participant)

    def _check_earlier_block(
        self, place: Place, row: StoredDecision, asking: DecisionRequest
    ) -> None:
        """Report a point that an earlier release blocked for a message that should not count."""
        release = earlier_rules.release_of(row)
        plans = self._plans.from_upgrade
        if not (release and plans and row.unavailable_reason in CAPS):
            return
        if earlier_rules.was_blocked_wrongly(asking, self._rules, self.history, plans):
            detail = "a message that was cancelled, or still to come, kept it from being randomised"
            self._findings.add(place, row.unavailable_reason, detail, release)

    def _situation(self, row: StoredDecision, point: Point, history: History) -> Situation:
        """Recompute a decision's state and dosage from its report and the history before it."""
        settings = self._circumstances.settings.at(row.log_position)
        attributes = self._attributes.get(settings.attributes_version, {})
        if row.assumed_report is None:
            report = self._reports[row.index]
        else:
            report = self._study.protocol.read_report(row.assumed_report)
        situation = self._rules.situations.at(history, point, report, attributes)
        if row.available:
            check_complete(self._rules.needed_states, situation.state)
        elif row.unavailable_reason == "unknown_state" and not (
            row.origin == "dispatched"
            and missing_states(self._rules.needed_states, situation.state)
        ):
            place = Place(row.participant_id, row.index)
            self._findings.add(place, "unavailable_reason", "no needed state was unknown")
        return situation

    def _compare_state(self, place: Place, stored: State, expected: State) -> None:
        """Compare a stored state with the recomputed one; only reported values must match exactly.

        A computed value takes powers, which another machine may round differently.
        """
        if stored == expected:
            return
        rules = self._study.protocol.state
        if isinstance(stored, dict) and stored.keys() == expected.keys():
            differing = [name for name in expected if stored[name] != expected[name]]
            if not any(isinstance(rules[name], SuppliedState) for name in differing):
                self._findings.compare(place, stored, expected, TIGHT)
                return
        self._findings.compare(place, {"state": stored}, {"state": expected})
