"""Check all the records of a range of participants."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import TypeVar

from sqlalchemy import Connection

from app.service.audit.verify import first_release
from app.service.audit.verify import participants as participant_checks
from app.service.audit.verify.arms import ArmsCheck
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.dispatch import DispatchCheck
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.learning import LearningCheck, learning_checks
from app.service.audit.verify.messages import check_messages
from app.service.audit.verify.plans import check_plan_seals
from app.service.audit.verify.records import Records
from app.service.audit.verify.replay import Replay, Replayed
from app.service.runtime import Study
from app.store.allocations import Allocation
from app.store.attributes import StoredAttributes
from app.store.audit import snapshots, staff_actions
from app.store.decisions import records
from app.store.decisions.plans import StoredPlan
from app.store.dispatch.outbox import QueuedText
from app.store.dispatch.readings import StoredReading
from app.store.dispatch.replies import StoredReply
from app.store.id_ranges import IdRange
from app.store.learning.reward_uses import RewardUse

_Record = TypeVar(
    "_Record",
    bound=records.PointRecord | StoredAttributes | Allocation | StoredReading | StoredReply,
)


class Checks:
    """The checks that last through all ranges. Making them checks the study's own records."""

    def __init__(self, db: Connection, study: Study, findings: Findings) -> None:
        self._db = db
        self._findings = findings
        self.governance = Governance(db, study, findings)
        self.learning = learning_checks(db, self.governance, findings)
        self.arms = ArmsCheck(self.governance, findings)

    def check_range(self, ids: IdRange) -> None:
        """Check all the records of the participants in this range."""
        _check_range(self._db, self.governance, self.learning, self.arms, ids, self._findings)


def _check_range(
    db: Connection,
    governance: Governance,
    learning: Sequence[LearningCheck],
    arms: ArmsCheck,
    ids: IdRange,
    findings: Findings,
) -> None:
    """Read a range's records, check each participant's, and then what was learned from them."""
    reports = per_participant(snapshots.records_in(db, records.StoredReport, ids))
    decisions = per_participant(snapshots.records_in(db, records.StoredDecision, ids))
    rewards = per_participant(snapshots.records_in(db, records.StoredReward, ids))
    deliveries = per_participant(snapshots.records_in(db, records.StoredDelivery, ids))
    outcomes = per_participant(snapshots.records_in(db, records.StoredOutcome, ids))
    uses = per_participant(snapshots.records_in(db, RewardUse, ids))
    attributes = per_participant(snapshots.records_in(db, StoredAttributes, ids))
    plans = per_participant(snapshots.records_in(db, StoredPlan, ids))
    allocations = per_participant(snapshots.records_in(db, Allocation, ids))
    readings = per_participant(snapshots.records_in(db, StoredReading, ids))
    study = governance.study_at(0)
    dispatches = bool(study.protocol.dispatched or readings)
    texts = per_participant(snapshots.records_in(db, QueuedText, ids) if dispatches else [])
    replies = per_participant(snapshots.records_in(db, StoredReply, ids) if dispatches else [])
    kinds: dict[str, Mapping[str, Sized]] = {
        "reports": reports,
        "decisions": decisions,
        "rewards": rewards,
        "deliveries": deliveries,
    }
    for name, by_participant in kinds.items():
        findings.checked[name] += sum(map(len, by_participant.values()))
    if outcomes:
        findings.checked["outcomes"] += sum(map(len, outcomes.values()))
    if plans:
        findings.checked["plans"] += sum(map(len, plans.values()))
    if readings:
        findings.checked["readings"] += sum(map(len, readings.values()))
    with_records = {
        *reports, *decisions, *rewards, *deliveries, *outcomes, *uses, *attributes, *plans,
        *readings, *replies,
    }  # fmt: skip
    enrolled = {row.id: row for row in snapshots.participants_in(db, ids)}
    changes = defaultdict(list)
    for change in staff_actions.changes_to(db, ids.study_id, ids.enrolled):
        changes[change.subject].append(change)

    seed = governance.stored.seed
    replayed: list[Replayed] = []
    for participant_id in sorted(with_records | enrolled.keys() | allocations.keys()):
        stored = enrolled.get(participant_id)
        settings = None
        point_records = Records(
            reports[participant_id],
            decisions[participant_id],
            rewards[participant_id],
            outcomes[participant_id],
            plans[participant_id],
            readings[participant_id],
        )
        if stored is None:
            findings.add(Place(participant_id), "enrolment", "the row is missing")
        else:
            settings = participant_checks.check_enrolment(
                seed, stored, allocations[participant_id], changes[participant_id], findings
            )
            circumstances = Circumstances(
                governance, settings, stored.arm, allocations[participant_id]
            )
            replay = Replay(circumstances, point_records, attributes[participant_id], findings)
            replayed += replay.run()
            first_attributes = next(
                (
                    row.attributes
                    for row in attributes[participant_id]
                    if isinstance(row.attributes, dict)
                ),
                {},
            )
            arms.add(stored, circumstances, None if stored.erased else first_attributes)
            if not stored.erased:
                first_version = settings.first.attributes_version
                participant_checks.check_attributes(
                    study, stored, attributes[participant_id], first_version, findings
                )
                first_release.check_unsealed(
                    seed, stored, reports[participant_id], decisions[participant_id], findings
                )
                participant_checks.check_deliveries(
                    seed, stored, deliveries[participant_id], findings
                )
                participant_checks.check_running_sums(stored, replay, findings)
                check_plan_seals(seed, stored, plans[participant_id], findings)
                heeded_position = stored.plans_reviewed or governance.stored.log_length
                with findings.reading_calendars(Place(participant_id)):
                    check_messages(point_records, circumstances, heeded_position, findings)
                if dispatches:
                    dispatch = DispatchCheck(stored, circumstances, point_records, findings)
                    dispatch.check_points(attributes[participant_id])
                    dispatch.check_outbox(texts[participant_id])
                    dispatch.check_readings(replies[participant_id])
            elif participant_id in with_records:
                findings.add(Place(participant_id), "erased", "yet records of theirs are stored")
        for check in learning:
            check.add_participant(
                participant_id,
                settings,
                changes[participant_id],
                decisions[participant_id],
                rewards[participant_id],
                uses[participant_id],
            )
    for check in learning:
        check.check_range(db, ids, replayed)


def per_participant(rows: Iterable[_Record]) -> dict[str, list[_Record]]:
    """Group the rows by participant id. An id without rows gives an empty list."""
    groups = defaultdict(list)
    for row in rows:
        groups[str(row.participant_id)].append(row)
    return groups
