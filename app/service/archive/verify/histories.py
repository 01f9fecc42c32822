"""Rebuild one participant's history from their draws, rewards and plans, and check each of them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import attrgetter

from app.service.archive.layout import DrawRow, ParticipantRow, PlanRow, Record, RewardRow
from app.service.audit.verify.decisions import Recorded
from app.service.audit.verify.findings import TIGHT, Findings, Place
from app.service.audit.verify.versions import DAMAGE_ERRORS
from app.trial.assignment.assigning import Assignment, DecisionInputs
from app.trial.assignment.draw import Draw
from app.trial.assignment.levels import draw_label
from app.trial.assignment.rules import Rules
from app.trial.participants.history import History
from app.trial.participants.plans import Plan, PlannedPoint
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway
from app.trial.states import custom, miwaves
from app.trial.states.design import Report, State

# An archive has no times. Only availability depends on them, and the replay takes that as given.
NO_TIME = datetime.min.replace(tzinfo=UTC)

RulesOf = Callable[[int, Pathway, str | None], Rules]  # by protocol version, pathway and component


@dataclass
class ReplayedDraw:
    """A decision with its recomputed inputs, and later with its recomputed result."""

    row: DrawRow
    recorded: Recorded
    assignment: Assignment | None = None  # set once its policy version has been computed


class ParticipantReplay:
    """Goes through one participant's records in their order."""

    def __init__(
        self,
        participant: ParticipantRow,
        protocols: Sequence[Protocol],
        rules_of: RulesOf,
        findings: Findings,
    ) -> None:
        self.participant = participant
        self.draws: dict[int, ReplayedDraw] = {}  # by point, as are the next two
        self.rewards: dict[int, list[RewardRow]] = defaultdict(list)  # each one's revisions
        self.plans: dict[int, PlanRow] = {}  # the latest
        self._protocols = protocols
        self._rules_of = rules_of
        self._findings = findings
        self._history = History(protocols[0], start_date=participant.stand_in_start)

    def run(self, records: Sequence[Record]) -> None:
        """Check each record against those before it. The probabilities are checked later."""
        who = self.participant.participant_id
        in_order = sorted(records, key=attrgetter("order"))
        if [record.order for record in in_order] != list(range(1, len(records) + 1)):
            self._findings.add(Place(who), "order", "a draw, reward or plan is missing or repeated")
        self._findings.compare(Place(who), vars(self.participant), {"records": len(records)})
        for record in in_order:
            place = Place(who, record.index)
            try:
                if isinstance(record, DrawRow):
                    self._replay_draw(place, record)
                elif isinstance(record, RewardRow):
                    self._replay_reward(place, record)
                elif isinstance(record, PlanRow):
                    self._replay_plan(record)
            except DAMAGE_ERRORS:
                detail = f"record {record.order} fits neither the protocol nor those before it"
                self._findings.add(place, record.file, detail)

    def _replay_draw(self, place: Place, row: DrawRow) -> None:
        """Check a decision's state, and that its action follows from its draw and probability."""
        protocol = self._history.protocol = self._protocols[row.protocol_version - 1]
        is_on_pathway = row.stages.items() <= self.participant.stages.items()
        is_in_an_arm = self.participant.arm in (protocol.arms or [None])
        is_new = row.index <= protocol.last_index and row.index not in self.draws
        if not (is_new and is_in_an_arm and is_on_pathway):
            raise ValueError("it is no point of this participant's")
        point = protocol.schedule.point(row.index)
        pathway = Pathway.of(self.participant.arm, row.stages)
        rules = self._rules_of(row.protocol_version, pathway, point.component)
        if not self.plans.keys() >= set(row.still_to_come):
            raise ValueError("it leaves out a point that was not decided ahead")
        seen = self._history.without(row.still_to_come) if row.still_to_come else self._history
        participant = self.participant
        attributes = row.state if participant.attributes_changed else participant.attributes
        situation = rules.situations.at(
            seen, point, _report_behind(protocol, row.state), attributes
        )
        pacing = None
        if row.available and rules.budget:
            pacing = seen.pacing(point, NO_TIME, rules.budget, row.points_left)
        if (row.block_spent is not None) != bool(pacing and rules.budget and rules.budget.split_at):
            raise ValueError("only a point under a split budget has its block's spending")
        if pacing and row.block_spent is not None:
            pacing["spent"] = row.block_spent  # only times could tell which points share its block
        uniforms = {draw_label(factor): drawn.draw for factor, drawn in row.levels.items()}
        inputs = DecisionInputs(
            situation=situation,
            available=row.available,
            draw=Draw(seed=0, uniform=row.draw),
            day=point.day,
            further_draw=lambda label: uniforms.get(label, 0.0),
            pacing=pacing,
        )
        action = int(row.action)
        recorded = Recorded(
            row.participant_id, row.fallback, action, row.probability, rules, inputs
        )
        self.draws[row.index] = ReplayedDraw(row, recorded)
        self._history.add_decision(
            point, NO_TIME, action, row.probability if row.available else None
        )
        absent = dict.fromkeys([*row.state, *situation.state])
        self._findings.compare(place, absent | row.state, {**absent, **situation.state}, TIGHT)
        self._findings.compare(
            place, {"action": action}, {"action": int(row.draw < row.probability)}
        )

    def _replay_reward(self, place: Place, row: RewardRow) -> None:
        """Check a reward's clipping and its cost, which depends on the rewards before it."""
        if row.index not in self.draws:
            raise ValueError("no decision comes before it")
        self._history.protocol = self._protocols[row.protocol_version - 1]
        reward = self._history.add_reward(row.index, row.reward_sent)
        expected = {
            "revision": len(self.rewards[row.index]),
            "reward": reward.reward,
            "engineered_reward": reward.engineered_reward,
        }
        self._findings.compare(place, vars(row), expected, TIGHT)
        self.rewards[row.index].append(row)

    def _replay_plan(self, row: PlanRow) -> None:
        """Let a point that was decided ahead count in the history, or stop counting."""
        drawn = self.draws[row.index].row
        plan = Plan(NO_TIME, unavailable_reason=row.unavailable_reason)
        self._history.set_plan(
            row.index,
            PlannedPoint(int(drawn.action), drawn.available, drawn.protocol_version, plan),
        )
        self.plans[row.index] = row


def _report_behind(protocol: Protocol, state: State) -> Report:
    """Return a report that gives the reported part of this state. The rest is computed anew."""
    if protocol.design == "custom":
        reported = {name: state[name] for name in protocol.reported_states if name in state}
        return custom.Report(reported, previous_reward=None)
    return miwaves.MiWavesReport(
        finished_ema=True, app_use_flag=True, cannabis_use=not state["no_cannabis"]
    )
