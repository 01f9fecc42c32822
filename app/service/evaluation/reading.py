"""Read a component's decisions from a snapshot, a person at a time."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter

from sqlalchemy import Connection

from app.service.evaluation.record import Record, RecordedPoint, RecordedReward, RecordedUpdate
from app.service.runtime import Runtime, Study
from app.store.id_ranges import id_ranges
from app.store.learning import decided_points
from app.store.learning.decided_points import DecidedPoint
from app.trial.assignment.rules import Rules
from app.trial.participants.history import History
from app.trial.participants.situations import Situation
from app.trial.protocol.stages import Pathway
from app.trial.states import custom

_NO_REPORT = custom.Report({}, None)


class TrialReader:
    """One component of a study, as a snapshot has it. The excluded are left out."""

    def __init__(self, runtime: Runtime, db: Connection, study_id: str, component: str | None):
        """Read every version of the protocol, and count the component's decisions."""
        self._db = db
        self.component = component
        self.study = runtime.study_in(db, study_id)
        self.versions: dict[int, Study] = {
            number: runtime.study_in(db, study_id, number)
            for number in range(1, self.study.protocol_version + 1)
        }
        self.totals = decided_points.totals(db, study_id, component)
        self.updates = decided_points.updates(db, self.study.learners[component].key)

    def people(self) -> Iterator[list[DecidedPoint]]:
        """Yield each person's decisions in the order that they were made, in bounded memory."""
        for ids in id_ranges(self._db, self.study.id, self.study.protocol.last_index):
            points = decided_points.in_range(self._db, ids, self.component)
            for _, of_person in groupby(points, attrgetter("participant_id")):
                yield list(of_person)

    def rules_at(self, point: DecidedPoint) -> Rules:
        """Return the rules under which a point was decided."""
        pathway = Pathway.of(point.arm, point.stages)
        return self.versions[point.protocol_version].rules_of(pathway, self.component)

    def record(self, people: Sequence[Sequence[DecidedPoint]]) -> Record:
        """Return what a rerun needs of these people's decisions, without their ids."""
        points: list[RecordedPoint] = []
        for decided in people:
            points += self._recorded(points[-1].person + 1 if points else 0, decided)
        return Record(
            component=self.component,
            protocols={number: study.protocol for number, study in self.versions.items()},
            points=points,
            updates={
                update.version: RecordedUpdate(
                    update.protocol_version, update.refit, update.restarted
                )
                for update in self.updates
            },
        )

    def _recorded(self, person: int, decided: Sequence[DecidedPoint]) -> Iterator[RecordedPoint]:
        """Yield those of one person's points at which the model decided, or could learn."""
        indices = sorted(point.point_index for point in decided)
        event_numbers = {index: number for number, index in enumerate(indices, start=1)}
        policy_version = 0
        for point in decided:
            if point.policy_version is not None:  # otherwise the policy could not be read
                policy_version = point.policy_version
            rules = self.rules_at(point)
            if not (point.counts and (rules.keys.learns or rules.teaches)):
                continue
            schedule = rules.protocol.schedule
            if self.component in schedule.triggered:
                step = event_numbers[point.point_index]
            else:
                step = schedule.only(self.component).count(point.point_index, point.start_date)
            yield RecordedPoint(
                person=person,
                step=step,
                day=point.day,
                protocol_version=point.protocol_version,
                pathway=Pathway.of(point.arm, point.stages),
                policy_version=policy_version,
                situation=_situation(rules, point),
                pacing=point.budget,
                fallback=point.fallback,
                probability=point.probability,
                action=point.action,
                levels={name: drawn["level"] for name, drawn in (point.factors or {}).items()},
                reward=_reward(point),
            )


def _situation(rules: Rules, point: DecidedPoint) -> Situation:
    """Return what the model saw: the stored state and dosages, and what the schedule adds."""
    protocol = rules.protocol
    no_history = History(protocol, start_date=point.start_date)
    by_schedule = rules.situations.at(
        no_history, protocol.schedule.point(point.point_index), _NO_REPORT, {}
    )
    return by_schedule._replace(
        state=point.state,
        dosage=point.dosage,
        slow_dosage=point.slow_dosage,
        send_rate=point.send_rate,
    )


def _reward(point: DecidedPoint) -> RecordedReward | None:
    """Return the point's reward, unless it has none or that was retracted."""
    if point.reward is None or point.engineered_reward is None:
        return None
    return RecordedReward(
        point.reward, point.engineered_reward, point.reward_sd or 0.0, point.first_policy_version
    )
