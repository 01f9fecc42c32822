"""Store what becomes of a participant's points that were decided ahead.

Whatever can bear on them reviews them in its own transaction. Only a change to the whole study
cannot, since an emergency stop must not wait for every participant. It commits first, and each
participant's plans catch up with it, as of its time, before anything else is done for them.
"""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection

from app.service.participants.locked import Locked
from app.service.runtime import Runtime
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.store.decisions import plans
from app.store.decisions.plans import NewPlan
from app.trial.assignment.planning import Planner
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import Settings, StudySettings, with_values
from app.trial.participants.pacing import FORECAST_DAYS
from app.trial.participants.plans import Plan
from app.trial.participants.stops import InForce


class Plans:
    """A locked participant's plans. `save` stores the changes that were made to them."""

    def __init__(self, runtime: Runtime, db: Connection, participant: Locked) -> None:
        self._runtime, self._db, self._participant = runtime, db, participant
        self._unsaved: list[NewPlan] = []
        self.planner = self._planner(participant.standing.study, participant.now)

    def recall(self, point: int = 0) -> None:
        """Add to their history all that the coming points, and that one, depend on."""
        participant, history = self._participant, self._participant.history
        changes = self._changes_to_heed()
        since = changes[0].changed_at if changes else None
        schedule, reach = participant.study.rules.schedule, participant.study.reach
        day = participant.calendar.day_at(since or participant.now)
        day = min(day, schedule.day_of(point)) if point else day
        # An earlier protocol version's caps may look further back than today's.
        first = schedule.on_days(day - FORECAST_DAYS - 4, day).start - max(reach)
        for index, moment in plans.asked_messages(self._db, participant.key, first).items():
            history.actions[index], history.sent_at[index] = 1, moment
        for index, planned in plans.in_force(self._db, participant.key, first).items():
            history.set_plan(index, planned)
        if changes:
            self._catch_up(changes)

    def change(self, index: int, plan: Plan, last_sequence: int | None = None) -> None:
        self._change(NewPlan(index, plan, self._participant.now, last_sequence))

    def pass_those_before(self, index: int, at: datetime | None) -> bool:
        """For a point that the phone names now. Returns whether that has settled any."""
        passed = list(self.planner.passed_by(index, at))
        for earlier, plan in passed:
            self.change(earlier, plan)
        return bool(passed)

    def review(self, caused_by: int | None = None) -> list[int]:
        """Examine the coming points anew. Returns those that this has cancelled."""
        return self._review(self.planner, caused_by)

    def save(self) -> None:
        """Call it after the transaction's other records are stored."""
        participant, new, self._unsaved = self._participant, self._unsaved, []
        planned = participant.history.plans.values()
        has_coming = any(point.plan.is_to_come(participant.now) for point in planned)
        seed, position = participant.study.seed, participant.standing.log_position
        plans.add(self._db, seed, participant.key, new, position, has_coming)

    def stop_at(self, moment: datetime) -> str | None:
        """The stop that was in force at an earlier moment, by the staff log."""
        participant, (study_id, who) = self._participant, self._participant.key

        def as_it_was(settings: Settings, subjects: list[str] | None) -> Settings:
            changes = staff_actions.changes_to(self._db, study_id, subjects)
            later = [entry for entry in changes if entry.changed_at and entry.changed_at > moment]
            return _undone(settings, later)

        study = as_it_was(participant.standing.study, None)
        rules = self._runtime.study_in(self._db, study_id, study.protocol_version).rules
        return InForce(study, as_it_was(participant.settings, [who]), rules.schedule).stop_at(
            moment
        )

    def _changes_to_heed(self) -> list[Entry]:
        standing = self._participant.standing
        if standing.plans_reviewed in (None, standing.log_position):
            return []
        study_id = self._participant.study.id
        return staff_actions.changes_to(self._db, study_id, None, after=standing.plans_reviewed)

    def _catch_up(self, changes: Sequence[Entry]) -> None:
        participant = self._participant
        for done, change in enumerate(changes, start=1):
            settings = _undone(participant.standing.study, changes[done:])
            self._review(self._planner(settings, change.changed_at or participant.now))
        self.save()

    def _review(self, planner: Planner, caused_by: int | None = None) -> list[int]:
        cancelled, known = [], self._participant.history.plans
        for index, plan in list(planner.review()):
            is_news = plan.is_cancelled and not known[index].plan.is_cancelled
            cancelled += [index] if is_news else []
            self._change(NewPlan(index, plan, planner.now, None, caused_by if is_news else None))
        return sorted(cancelled)

    def _change(self, new: NewPlan) -> None:
        history = self._participant.history
        history.set_plan(new.point_index, history.plans[new.point_index]._replace(plan=new.plan))
        self._unsaved.append(new)

    def _planner(self, study: StudySettings, now: datetime) -> Planner:
        participant, version = self._participant, study.protocol_version

        def rules_of(version: int, component: str | None) -> Rules:
            parts = self._runtime.study_in(self._db, participant.study.id, version).parts
            return parts[participant.standing.arm, component]

        schedule = self._runtime.study_in(self._db, participant.study.id, version).rules.schedule
        in_force = InForce(study, participant.settings, schedule)
        return Planner(participant.history, in_force, now, version, rules_of)


def _undone(settings: Settings, changes: Sequence[Entry]) -> Settings:
    """As they were before these changes, which are the latest."""
    for change in reversed(changes):
        settings = with_values(settings, change.before or {})
    return settings
