"""Replay and check the plans of one participant's points that were decided ahead."""

from collections import deque
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from typing import get_args

from app.service.audit.verify import earlier_rules
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.records import Records
from app.store.decisions.plans import StoredPlan
from app.store.participants import SealedParticipant
from app.trial.assignment.planning import Planner
from app.trial.participants.history import History
from app.trial.participants.plans import Plan, PlannedPoint, Stage
from app.trial.records import seals

_STAGES = get_args(Stage)


class PlanReplay:
    """Applies each plan to the history at the place among the records where it was made."""

    def __init__(
        self,
        records: Records,
        circumstances: Circumstances,
        history: History,
        findings: Findings,
        on_applied: Callable[[StoredPlan], None],
    ) -> None:
        self._on_applied = on_applied
        self._records = records
        self._circumstances = circumstances
        self._history = history
        self._findings = findings
        self._waiting = deque(sorted(records.plans, key=lambda row: row.number))
        self._decisions = {row.index: row for row in records.decisions if row.origin == "ahead"}
        self.from_upgrade: dict[int, Plan] = {}  # the first plan of each earlier release's point
        for row in self._waiting:
            decision = self._decisions.get(row.index)
            if decision and earlier_rules.release_of(decision):
                self.from_upgrade.setdefault(row.index, row.plan)

    def apply_through(self, sequence: float) -> None:
        """Apply and check the plans that were made up to the record with this sequence number."""
        while self._waiting and self._waiting[0].last_sequence <= sequence:
            row = self._waiting.popleft()
            is_from_upgrade = (
                row.index in self.from_upgrade and row.index not in self._history.plans
            )
            self._apply(row)
            if self._ends_a_review(row) and not is_from_upgrade:
                with self._findings.reading_calendars(Place(row.participant_id, row.index)):
                    self._check_review(row)

    def finish(self) -> None:
        """Apply the remaining plans, and report any point that was decided ahead and has none."""
        self.apply_through(float("inf"))
        for index in sorted(self._decisions.keys() - self._history.plans.keys()):
            place = Place(self._decisions[index].participant_id, index)
            self._findings.add(place, "plan", "it was decided ahead, and has no plan")

    def _apply(self, row: StoredPlan) -> None:
        """Put a plan into the history; report it if its point is past, or was not decided ahead."""
        place = Place(row.participant_id, row.index)
        decision = self._decisions.get(row.index)
        if decision is None:
            self._findings.add(place, "plan", "its point was not decided ahead")
            return
        if earlier := self._history.plans.get(row.index):
            has_advanced = _STAGES.index(row.stage) > _STAGES.index(earlier.plan.stage)
            if not (has_advanced or earlier.plan.is_to_come(row.changed_at)):
                self._findings.add(place, "plan", f"plan {row.number} changed a past point")
        planned = PlannedPoint(
            decision.action,
            decision.available,
            decision.protocol_version,
            row.plan,
            dict(self._circumstances.pathway_of(decision).stages),
        )
        self._history.set_plan(row.index, planned)
        self._on_applied(row)

    def _ends_a_review(self, row: StoredPlan) -> bool:
        """Return whether this is the last of the plans that were stored together."""
        following = self._waiting[0] if self._waiting else None
        made = row.changed_at, row.log_position
        return following is None or (following.changed_at, following.log_position) != made

    def _check_review(self, row: StoredPlan) -> None:
        """Repeat the review that this plan ended, and report what it would still change."""
        circumstances = self._circumstances
        history = self._history
        records = self._records
        pathway = circumstances.pathway_at_plan(row.number)
        in_force = circumstances.in_force(row.log_position, row.changed_at, pathway)
        version = in_force.study.protocol_version
        history.protocol = circumstances.governance.study_at(row.log_position).protocol
        circumstances.recall_losses(history, row.log_position, records.reports, records.decisions)
        planner = Planner(
            history, in_force, row.changed_at, version, partial(circumstances.rules_of, pathway)
        )
        differing = dict(planner.review())
        if any(
            _has_other_zone_rules(history.plans[index].plan, new)
            for index, new in differing.items()
        ):
            return
        for index, expected in differing.items():
            stored = history.plans[index].plan
            self._findings.compare(
                Place(row.participant_id, index), stored._asdict(), expected._asdict()
            )


def check_plan_seals(
    seed: str, stored: SealedParticipant, plans: Sequence[StoredPlan], findings: Findings
) -> None:
    """Check that no plan was changed, added or removed."""
    for row in plans:
        findings.check_seal(Place(stored.id, row.index), "plan", seed, row, seals.PLAN)
    count = len(plans)
    expected: tuple[int | None, bytes | None] = None, None
    if plans or stored.plan_count is not None:
        expected = count, seals.plans_tally(seed, stored.id, count, stored.plans_reviewed)
    is_numbered = sorted(row.number for row in plans) == list(range(1, count + 1))
    is_stray = not plans and stored.plans_reviewed is not None
    if not is_numbered or is_stray or (stored.plan_count, stored.plans_seal) != expected:
        detail = f"{count:,} are stored: some were removed or added, or their tally has changed"
        findings.add(Place(stored.id), "plans", detail)


def _has_other_zone_rules(stored: Plan, recomputed: Plan) -> bool:
    """Return whether two plans differ as they would after a correction of the time-zone data."""
    return abs(stored.moment - recomputed.moment) == timedelta(hours=1)
