"""Hold decisions.csv, from which the trial is analysed, to what the replay has computed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from app.service.archive import layout
from app.service.archive.layout import DECISIONS, RewardRow
from app.service.archive.verify.histories import ParticipantReplay, ReplayedDraw
from app.service.archive.verify.reading import Cells
from app.service.audit.export_allocations import ColumnKey
from app.service.audit.verify.findings import LOOSE, TIGHT, Findings, Place
from app.trial.assignment.assigning import Assignment
from app.trial.participants.plans import CANCELLED
from app.trial.protocol.protocol import Protocol

_Expected = dict[ColumnKey, object]

# These come from a posterior that was computed anew, and so are rounded differently.
_FROM_A_POSTERIOR = (
    "advantage_mean", "advantage_variance", "delayed_effect", "wear_effect", "factor_probability",
)  # fmt: skip
# These are blank at a point without a decision.
_OF_A_DECISION = (
    *_FROM_A_POSTERIOR, "reward", "engineered_reward", "reward_sent", "reward_revision", "dosage",
    "slow_dosage", "policy_version", "protocol_version", "fallback", "warm_up", "state", "message",
    "message_probability", "factor", "budget_spent", "points_left",
)  # fmt: skip


class DecisionsCheck:
    """Compares each participant's rows of decisions.csv with their replay."""

    def __init__(self, protocols: list[Protocol], findings: Findings) -> None:
        self._latest = protocols[-1]
        self._last_index = max(protocol.last_index for protocol in protocols)
        self._findings = findings
        columns = layout.decision_columns(protocols)
        self.headings = {key: column.heading for key, column in columns.items()}
        self._loose = {key for key in columns if layout.kind_of(key) in _FROM_A_POSTERIOR}
        self._undecided: _Expected = {
            **{key: None for key in columns if layout.kind_of(key) in _OF_A_DECISION},
            **dict.fromkeys(("available", "probability", "action"), 0),
        }
        self._people = 0

    def check(self, person: ParticipantReplay, rows: Sequence[Cells]) -> None:
        """Check one participant's rows. Give it everyone, in the order of their ids."""
        participant = person.participant
        who = participant.participant_id
        self._findings.compare(Place(who), vars(participant), {"points": len(rows)})
        self._people += not participant.excluded
        of_person: _Expected = {
            "participant_number": self._people,
            "excluded": participant.excluded,
            "arm": participant.arm,
            **{("stage", stage): participant.stages.get(stage) for stage in self._latest.stages},
        }
        seen: set[int] = set()
        for cells in rows:
            index = int(cells["index"]) if cells["index"].isdecimal() else 0
            place = Place(who, index)
            if index in seen or not 0 < index <= self._last_index:
                self._findings.add(place, DECISIONS, "the point is repeated, or there is none such")
                continue
            seen.add(index)
            expected = self._undecided | of_person | self._of_point(person, index)
            if draw := person.draws.get(index):
                expected |= _of_decision(person, draw)
            self._compare(place, cells, expected)
        for index in () if participant.excluded else sorted(person.draws.keys() - seen):
            self._findings.add(Place(who, index), DECISIONS, "this decision's row is missing")

    def _of_point(self, person: ParticipantReplay, index: int) -> _Expected:
        """Return the cells that follow from the schedule."""
        participant = person.participant
        point = self._latest.schedule.point(index)
        expected: _Expected = {
            "day": point.day,
            "time_of_day": point.time_of_day,
            "component": point.component,
        }
        schedule = self._latest.schedule_in(participant.arm).only(point.component)
        if point.component not in schedule.triggered:  # events are counted by their times
            start = participant.stand_in_start
            is_scheduled = schedule.is_scheduled(index, start)
            expected["step"] = schedule.count(index, start) if is_scheduled else None
        if index not in person.plans:
            expected["to_come"] = False
        return expected

    def _compare(self, place: Place, cells: Cells, expected: Mapping[ColumnKey, object]) -> None:
        """Report each cell that is not as expected, of the columns that this study has."""
        for key, value in expected.items():
            if heading := self.headings.get(key):
                stored: object = cells[heading] or None
                if isinstance(value, int | float):
                    value = float(value)
                    with suppress(ValueError):
                        stored = float(cells[heading])
                if stored != value:
                    field = f"{heading} in {DECISIONS}"
                    tolerance = LOOSE if key in self._loose else TIGHT
                    self._findings.compare(place, {field: stored}, {field: value}, tolerance)


def _of_decision(person: ParticipantReplay, draw: ReplayedDraw) -> _Expected:
    """Return a decided point's cells. A point whose plan does not stand counts as unavailable."""
    row = draw.row
    keys = draw.recorded.rules.keys
    situation = draw.recorded.inputs.situation
    plan = person.plans.get(row.index)
    reason = plan.unavailable_reason if plan else None
    expected: _Expected = {
        "policy": keys.learner if keys.learns else keys.allocator,
        "policy_version": row.policy_version,
        "protocol_version": row.protocol_version,
        "decided_ahead": plan is not None,
        "dosage": situation.dosage,
        "slow_dosage": situation.slow_dosage,
        **{("state", name): value for name, value in row.state.items()},
    }
    if row.available:  # otherwise it has a reason of its own, such as being lost
        expected["unavailable_reason"] = reason
    if row.available and not reason:
        expected |= {"available": True, "probability": row.probability, "action": row.action}
    if revisions := person.rewards.get(row.index):
        expected |= _of_reward(revisions[-1])
    if made := draw.assignment:
        expected |= _of_assignment(made, reason)
    return expected


def _of_reward(last: RewardRow) -> _Expected:
    """Return the cells of a point's reward, from its last revision."""
    return {
        "reward": last.reward,
        "engineered_reward": last.engineered_reward,
        "reward_sent": last.reward_sent,
        "reward_revision": last.revision,
    }


def _of_assignment(made: Assignment, plans_reason: str | None) -> _Expected:
    """Return the cells that explain a decision's probability, and those of its message."""
    shows_source = plans_reason in (None, CANCELLED)
    expected: _Expected = {
        "advantage_mean": made.advantage_mean,
        "advantage_variance": made.advantage_variance,
        "delayed_effect": made.delayed_effect,
        "wear_effect": made.wear_effect,
        "fallback": made.fallback and shows_source,
        "warm_up": made.warm_up and shows_source,
    }
    if made.budget:
        expected |= {
            "budget_spent": made.budget["spent"],
            "points_left": made.budget["points_left"],
        }
    if plans_reason is None:
        expected |= {"message": made.message, "message_probability": made.message_probability}
        for name, drawn in (made.factors or {}).items():
            expected["factor", name] = drawn["level"]
            expected["factor_probability", name] = drawn["probability"]
    return expected
