"""Store what becomes of a participant's points that were decided ahead.

Whatever can bear on them reviews them in its own transaction. Only a change to the whole study
cannot, since an emergency stop must not wait for every participant. It commits first, and each
participant's plans catch up with it, as of its time, before anything else is done for them.
"""

from collections.abc import Sequence
from datetime import datetime
from functools import partial

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.participants.past_settings import PastSettings, settings_before
from app.service.runtime import Runtime
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Entry
from app.store.decisions import plans
from app.trial.assignment.plan_book import PlanBook
from app.trial.assignment.planning import Planner
from app.trial.assignment.rules import Rules
from app.trial.participants.changes import StudySettings
from app.trial.participants.pacing import FORECAST_DAYS


class Plans(PlanBook):
    """A locked participant's plans. `save` stores the changes that were made to them."""

    def __init__(self, runtime: Runtime, db: Connection, participant: LockedParticipant) -> None:
        self._runtime = runtime
        self._db = db
        self._participant = participant
        super().__init__(self._planner(participant.row.study, participant.now))

    def recall(self, point: int = 0) -> None:
        """Load into the history the plans and messages that the coming points, and `point`, need.

        If the study has changed since the plans were last reviewed, they catch up with that.
        """
        participant = self._participant
        history = self._participant.history
        changes = self._changes_to_heed()
        since = changes[0].changed_at if changes else None
        schedule = participant.study.rules.schedule
        reach = participant.study.reach
        day = participant.calendar.day_at(since or participant.now)
        if point:
            day = min(day, schedule.day_of(point))
        # An earlier protocol version's caps may look further back than today's.
        first_index = schedule.on_days(day - FORECAST_DAYS - 4, day).start - max(reach)
        for index, moment in plans.asked_messages(self._db, participant.key, first_index).items():
            history.actions[index] = 1
            history.sent_at[index] = moment
        for index, planned in plans.in_force(self._db, participant.key, first_index).items():
            history.set_plan(index, planned)
        if changes:
            self._catch_up(changes)

    def save(self) -> None:
        """Store the changed plans. Call this after the transaction's other records are stored."""
        participant = self._participant
        changed = self.changes
        self.changes = []
        planned = participant.history.plans.values()
        has_coming = any(point.plan.is_to_come(participant.now) for point in planned)
        seed = participant.study.seed
        position = participant.row.log_position
        plans.add(self._db, seed, participant.key, changed, position, has_coming)

    def stop_at(self, moment: datetime) -> str | None:
        """Return the stop that was in force at an earlier moment, by the staff log, or None."""
        return PastSettings(self._runtime, self._db, self._participant).at(moment).stop_at(moment)

    def _changes_to_heed(self) -> list[Entry]:
        """Return the changes to the study since the participant's plans were last reviewed."""
        standing = self._participant.row
        if standing.plans_reviewed in (None, standing.log_position):
            return []
        study_id = self._participant.study.id
        return staff_actions.changes_to(self._db, study_id, None, after=standing.plans_reviewed)

    def _catch_up(self, changes: Sequence[Entry]) -> None:
        """Review the plans after each of the study's changes in turn, as of its time, and save."""
        participant = self._participant
        for done, change in enumerate(changes, start=1):
            settings = settings_before(participant.row.study, changes[done:])
            self.review(planner=self._planner(settings, change.changed_at or participant.now))
        self.save()

    def _planner(self, study: StudySettings, now: datetime) -> Planner:
        """Return a planner for the participant, under these settings of the study at this time."""
        participant = self._participant
        version = study.protocol_version
        study_under = partial(self._runtime.study_in, self._db, participant.study.id)

        def rules_of(version: int, component: str | None) -> Rules:
            """Return the rules for the participant's pathway, by protocol version and component."""
            return study_under(version).rules_of(participant.pathway, component)

        in_force = study_under(version).in_force(study, participant.settings, participant.pathway)
        return Planner(participant.history, in_force, now, version, rules_of)
