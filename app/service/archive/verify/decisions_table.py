"""Hold decisions.csv, from which the trial is analysed, to what the replay has computed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import mode

from app.service.archive import layout
from app.service.archive.coverage import fixed_day
from app.service.archive.layout import DECISIONS, ParticipantRow, RewardRow
from app.service.archive.verify.histories import ParticipantReplay, ReplayedDraw
from app.service.archive.verify.reading import Cells
from app.service.audit.export_allocations import ColumnKey
from app.service.audit.verify.findings import LOOSE, TIGHT, Findings, Place
from app.service.audit.verify.versions import DAMAGE_ERRORS
from app.trial.assignment.arms import stratum_values
from app.trial.assignment.assigning import Assignment
from app.trial.participants.plans import CANCELLED
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Pathway

_Expected = dict[ColumnKey, object]

# These come from a posterior that was computed anew, and so are rounded differently.
_FROM_A_POSTERIOR = (
    "advantage_mean", "advantage_variance", "delayed_effect", "wear_effect", "factor_probability",
)  # fmt: skip
# These are blank at a point without a decision.
_OF_A_DECISION = (
    *_FROM_A_POSTERIOR, "reward", "engineered_reward", "reward_sent", "reward_revision", "dosage",
    "slow_dosage", "policy_version", "protocol_version", "fallback", "warm_up", "state", "message",
    "message_probability", "factor", "budget_spent", "points_left", "stage_arms",
)  # fmt: skip
# These are the same in all of a person's rows.
_OF_A_PERSON = ("stratum", "arm_drawn", "allocation_period", "stage_drawn", "stage_period")
_OF_A_DRAWN_STAGE = ("stage_applies", "stage_drawn", "stage_period")


class DecisionsCheck:
    """Compares each participant's rows of decisions.csv with their replay."""

    def __init__(self, protocols: list[Protocol], findings: Findings) -> None:
        self._protocols = protocols
        self._latest = protocols[-1]
        self._stage_days = {name: fixed_day(protocols, name) for name in self._latest.stages}
        self._last_index = max(protocol.last_index for protocol in protocols)
        self._findings = findings
        columns = layout.decision_columns(protocols)
        self.headings = {key: column.heading for key, column in columns.items()}
        self._loose = {key for key in columns if layout.kind_of(key) in _FROM_A_POSTERIOR}
        self._undecided: _Expected = {
            **{key: None for key in columns if layout.kind_of(key) in _OF_A_DECISION},
            **dict.fromkeys(("available", "probability", "action", "decided_ahead"), 0),
        }
        self._people = 0

    def check(self, person: ParticipantReplay, rows: Sequence[Cells]) -> None:
        """Check one participant's rows. Give it everyone, in the order of their ids."""
        participant = person.participant
        who = participant.participant_id
        self._findings.compare(Place(who), vars(participant), {"points": len(rows)})
        self._people += not participant.excluded
        of_person: _Expected = {
            **self._constants(participant, rows),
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
            self._compare(place, cells, expected | self._of_stages(person, index))
        for index in () if participant.excluded else sorted(person.draws.keys() - seen):
            self._findings.add(Place(who, index), DECISIONS, "this decision's row is missing")

    def _constants(self, participant: ParticipantRow, rows: Sequence[Cells]) -> _Expected:
        """Return the cells that cannot change within a person, each as most of their rows have it.

        A stratum must also follow from their attributes, under some version of the protocol.
        """
        expected: _Expected = {
            key: mode(cells[heading] for cells in rows) or None
            for key, heading in self.headings.items()
            if rows and layout.kind_of(key) in _OF_A_PERSON
        }
        strata = []
        for protocol in self._protocols:
            with suppress(*DAMAGE_ERRORS):  # a later version may have added their value
                strata.append(" / ".join(stratum_values(protocol, participant.attributes)) or None)
        if expected.get("stratum") not in strata:
            expected["stratum"] = strata[-1] if strata else None
        return expected

    def _of_stages(self, person: ParticipantReplay, index: int) -> _Expected:
        """Return whether each stage applies at a point, where the archive can tell."""
        draw = person.draws.get(index)
        expected: _Expected = {}
        for stage, day in self._stage_days.items():
            if not person.participant.stages.get(stage):
                expected |= {(kind, stage): None for kind in _OF_A_DRAWN_STAGE}
            elif draw and (stage in draw.row.stages or index not in person.plans):
                expected["stage_applies", stage] = stage in draw.row.stages
            elif day:
                expected["stage_applies", stage] = self._latest.schedule.day_of(index) >= day
        return expected

    def _of_point(self, person: ParticipantReplay, index: int) -> _Expected:
        """Return the cells that follow from the schedule."""
        participant = person.participant
        point = self._latest.schedule.point(index)
        keys = self._latest.keys_for(Pathway(participant.arm), point.component)
        expected: _Expected = {
            "policy": keys.learner if keys.learns else keys.allocator,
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
        "stage_arms": "; ".join(map(": ".join, sorted(row.stages.items()))) or None,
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
