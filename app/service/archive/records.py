"""Read from the database what a replay needs, with the order of events in place of their times."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from app.service.archive.decisions_table import is_declared
from app.service.archive.layout import (
    DrawRow,
    ExclusionRow,
    LevelDraw,
    ParticipantRow,
    PlanRow,
    PolicyLine,
    Record,
    RewardRow,
    depends_on_weekdays,
)
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import Findings
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.learning import first_use_before_erasure
from app.service.audit.verify.ranges import per_participant
from app.service.audit.verify.records import Records
from app.service.audit.verify.replay import Replay, Replayed
from app.service.audit.verify.timelines import Timeline
from app.service.runtime import Study
from app.store.allocations import Allocation
from app.store.attributes import StoredAttributes
from app.store.audit import snapshots, staff_actions
from app.store.audit.staff_actions import Entry
from app.store.decisions.plans import StoredPlan
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.store.dispatch.readings import StoredReading
from app.store.id_ranges import IdRange
from app.store.learning import policies
from app.store.learning.reward_uses import RewardUse
from app.store.participants import SealedParticipant
from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.participants.changes import ParticipantSettings
from app.trial.schedule.points import WEEKDAYS

_Settings = Timeline[ParticipantSettings]


class ParticipantRecords(NamedTuple):
    """All that an archive has of one participant, beside their rows of decisions.csv."""

    participant: ParticipantRow
    records: list[Record]
    exclusions: list[ExclusionRow]


class RecordReader:
    """Reads one snapshot's participants, a range at a time, and after them its policies.

    Each history is replayed as `verify` does it, since only that tells what each decision had seen.
    """

    def __init__(
        self, db: Connection, study: Study, new_ids: Mapping[str, str], findings: Findings
    ) -> None:
        self._db = db
        self._study = study
        self._new_ids = new_ids
        self._findings = findings
        self._governance = Governance(db, study, findings)
        self._needs_weekdays = depends_on_weekdays(study.protocol)
        latest = policies.latest_versions(db, study.id)
        self._policies = {
            component: [
                policy
                for version in range(latest.get(learner.key.learner, 0) + 1)
                if (policy := policies.find(db, learner.key, version))
            ]
            for component, learner in study.learners.items()
        }
        self._used_erased: set[tuple[str | None, int]] = set()  # by component and version

    def participants_in(
        self, ids: IdRange, points: Mapping[str, int]
    ) -> Iterator[ParticipantRecords]:
        """Yield the range's participants. `points` counts their rows of decisions.csv by new id."""
        db = self._db
        reports = per_participant(snapshots.records_in(db, StoredReport, ids))
        decisions = per_participant(snapshots.records_in(db, StoredDecision, ids))
        rewards = per_participant(snapshots.records_in(db, StoredReward, ids))
        outcomes = per_participant(snapshots.records_in(db, StoredOutcome, ids))
        plans = per_participant(snapshots.records_in(db, StoredPlan, ids))
        readings = per_participant(snapshots.records_in(db, StoredReading, ids))
        uses = per_participant(snapshots.records_in(db, RewardUse, ids))
        attributes = per_participant(snapshots.records_in(db, StoredAttributes, ids))
        allocations = per_participant(snapshots.records_in(db, Allocation, ids))
        changes = defaultdict(list)
        for change in staff_actions.changes_to(db, ids.study_id, ids.enrolled):
            changes[change.subject].append(change)
        for stored in snapshots.participants_in(db, ids):
            who = stored.id
            settings = _Settings(stored, changes[who], self._findings)
            if stored.erased:
                self._note_erasure(settings, changes[who])
                continue
            if (new_id := self._new_ids.get(who)) is None:  # a test phone
                continue
            if stored.excluded and not uses[who]:  # no figure rests on them
                yield ParticipantRecords(self._participant_row(stored, [], 0, 0), [], [])
                continue
            circumstances = Circumstances(self._governance, settings, stored.arm, allocations[who])
            own = Records(
                reports[who], decisions[who], rewards[who], outcomes[who], plans[who], readings[who]
            )
            replay = Replay(circumstances, own, attributes[who], self._findings)
            replay.run()
            records = self._records_of(new_id, replay, uses[who])
            row = self._participant_row(
                stored, attributes[who], points.get(new_id, 0), len(records)
            )
            exclusions = [
                ExclusionRow(participant_id=new_id, component=component, policy_version=version)
                for component, version, was_excluded in self._versions_for(settings)
                if was_excluded and uses[who]
            ]
            yield ParticipantRecords(row, records, exclusions)

    def policy_lines(self) -> Iterator[PolicyLine]:
        """Yield each version of each model's policy. Read all the participants first."""
        for component, versions in self._policies.items():
            for policy in versions:
                study = self._governance.study_at(policy.log_position)
                noise_variance, random_effects = policy.hyperparameters
                yield PolicyLine(
                    component=component,
                    version=policy.version,
                    protocol_version=study.protocol_version,
                    software_version=policy.software_version,
                    rewards_used=policy.rewards_used,
                    participants_used=policy.participants_used,
                    used_erased=(component, policy.version) in self._used_erased,
                    restarted=policy.restarted,
                    hyperparameter_fit=policy.hyperparameter_fit,
                    terms=study.learners[component].model.terms,
                    noise_variance=noise_variance,
                    random_effects_covariance=random_effects.tolist(),
                    population_mean=policy.population.mean.tolist(),
                    population_covariance=policy.population.covariance.tolist(),
                    carryover=policy.carryover.as_json() if policy.carryover else None,
                )

    def _versions_for(self, settings: _Settings) -> Iterator[tuple[str | None, int, bool]]:
        """Yield each policy's component and version, and whether this person was excluded then."""
        for component, versions in self._policies.items():
            for policy in versions:
                yield component, policy.version, settings.at(policy.log_position).excluded

    def _note_erasure(self, settings: _Settings, changes: Sequence[Entry]) -> None:
        """Note the policy versions that learned from someone who was erased afterwards."""
        for component, version, was_excluded in self._versions_for(settings):
            learner = self._study.learners[component].key.learner
            first_use = first_use_before_erasure(changes[-1], learner) if changes else None
            if first_use is not None and first_use <= version and not was_excluded:
                self._used_erased.add((component, version))

    def _participant_row(
        self,
        stored: SealedParticipant,
        attributes: Sequence[StoredAttributes],
        points: int,
        records: int,
    ) -> ParticipantRow:
        """Return a participant's row, with the first of these versions of their attributes."""
        given = attributes[0].attributes if attributes else {}
        shows_weekday = self._needs_weekdays and (points or records)
        return ParticipantRow(
            participant_id=self._new_ids[stored.id],
            arm=stored.arm,
            stages=stored.stages or {},
            withdrawn=stored.status == "withdrawn",
            excluded=stored.excluded,
            start_weekday=WEEKDAYS[stored.start_date.weekday()] if shows_weekday else None,
            attributes={
                name: given[name]
                for name, rule in self._study.protocol.attributes.items()
                if is_declared(rule, given.get(name))
            },
            attributes_changed=len(attributes) > 1,
            points=points,
            records=records,
        )

    def _records_of(self, new_id: str, replay: Replay, uses: Iterable[RewardUse]) -> list[Record]:
        """Return the draws, rewards and plans of a finished replay, numbered in their order."""
        first_uses = {(use.index, use.revision): use.first_policy_version for use in uses}
        records: list[Record] = []
        reasons: dict[int, str | None] = {}  # by point, that of its latest plan
        for step in replay.trail:
            order = len(records) + 1
            if isinstance(step, Replayed):
                records.append(_draw_row(new_id, order, step))
            elif isinstance(step, StoredReward):
                in_force = self._governance.study_at(step.log_position)
                records.append(
                    RewardRow(
                        participant_id=new_id,
                        order=order,
                        index=step.index,
                        revision=step.revision,
                        protocol_version=in_force.protocol_version,
                        reward_sent=step.as_sent,
                        reward=step.reward,
                        engineered_reward=step.engineered_reward,
                        first_policy_version=first_uses.get((step.index, step.revision)),
                    )
                )
            elif step.index not in reasons or reasons[step.index] != step.unavailable_reason:
                # A plan that only moves a point says something of time, and changes no number.
                reasons[step.index] = step.unavailable_reason
                records.append(
                    PlanRow(
                        participant_id=new_id,
                        order=order,
                        index=step.index,
                        unavailable_reason=step.unavailable_reason,
                    )
                )
        return records


def _draw_row(new_id: str, order: int, replayed: Replayed) -> DrawRow:
    """Return what an archive keeps of one decision."""
    row = replayed.row
    levels = {
        name: LevelDraw(level=drawn["level"], draw=drawn["draw"])
        for name, drawn in (row.factors or {}).items()
    }
    if row.message is not None and row.message_draw is not None:
        levels[MESSAGE_KIND_FACTOR] = LevelDraw(level=row.message, draw=row.message_draw)
    day_of = replayed.rules.schedule.day_of
    budget = replayed.rules.budget
    is_split = bool(budget and budget.split_at)
    return DrawRow(
        participant_id=new_id,
        order=order,
        index=row.index,
        protocol_version=row.protocol_version,
        policy_version=row.policy_version,
        stages={stage: arm for stage, arm in (row.stages or {}).items() if arm},
        state=dict(row.state),
        still_to_come=sorted(index for index in replayed.still_to_come if day_of(index) <= row.day),
        points_left=row.budget["points_left"] if row.budget else None,
        block_spent=row.budget["spent"] if row.budget and is_split else None,
        available=row.available,
        fallback=row.fallback,
        probability=row.probability,
        draw=row.draw,
        action=bool(row.action),
        levels=levels,
    )
