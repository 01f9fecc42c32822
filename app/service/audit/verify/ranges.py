"""Check all the records of a range of participants."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sized
from typing import TypeVar

from sqlalchemy import Connection

from app.service.audit.verify import first_release
from app.service.audit.verify import participants as own_checks
from app.service.audit.verify.arms import ArmsCheck
from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.learning import LearningCheck
from app.service.audit.verify.messages import check_messages
from app.service.audit.verify.plans import check_plan_seals
from app.service.audit.verify.records import Records
from app.service.audit.verify.replay import Replay, Replayed
from app.service.runtime import Study
from app.store.attributes import StoredAttributes
from app.store.audit import snapshots, staff_actions
from app.store.decisions import records
from app.store.decisions.plans import StoredPlan
from app.store.id_ranges import IdRange
from app.store.learning.reward_uses import RewardUse

_Record = TypeVar("_Record", bound=records.PointRecord | StoredAttributes)


class Checks:
    """Those that last through all ranges. Making them checks the study's own records."""

    def __init__(self, db: Connection, study: Study, findings: Findings) -> None:
        self._db, self._findings = db, findings
        self.governance = Governance(db, study, findings)
        self.learning = LearningCheck(db, self.governance, findings)
        self.arms = ArmsCheck(self.governance.study_at(0), findings)

    def check_range(self, ids: IdRange) -> None:
        _check_range(self._db, self.governance, self.learning, self.arms, ids, self._findings)


def _check_range(
    db: Connection,
    governance: Governance,
    learning: LearningCheck,
    arms: ArmsCheck,
    ids: IdRange,
    findings: Findings,
) -> None:
    reports = _grouped(snapshots.records_in(db, records.StoredReport, ids))
    decisions = _grouped(snapshots.records_in(db, records.StoredDecision, ids))
    rewards = _grouped(snapshots.records_in(db, records.StoredReward, ids))
    deliveries = _grouped(snapshots.records_in(db, records.StoredDelivery, ids))
    outcomes = _grouped(snapshots.records_in(db, records.StoredOutcome, ids))
    uses = _grouped(snapshots.records_in(db, RewardUse, ids))
    attributes = _grouped(snapshots.records_in(db, StoredAttributes, ids))
    plans = _grouped(snapshots.records_in(db, StoredPlan, ids))
    kinds: list[Mapping[str, Sized]] = [reports, decisions, rewards, deliveries]
    for name, of in zip(("reports", "decisions", "rewards", "deliveries"), kinds, strict=True):
        findings.checked[name] += sum(map(len, of.values()))
    if outcomes:
        findings.checked["outcomes"] += sum(map(len, outcomes.values()))
    if plans:
        findings.checked["plans"] += sum(map(len, plans.values()))
    with_records = {
        *reports, *decisions, *rewards, *deliveries, *outcomes, *uses, *attributes, *plans
    }  # fmt: skip
    enrolled = {row.id: row for row in snapshots.participants_in(db, ids)}
    changes = defaultdict(list)
    for change in staff_actions.changes_to(db, ids.study_id, ids.enrolled):
        changes[change.subject].append(change)

    study, seed = governance.study_at(0), governance.stored.seed
    replayed: list[Replayed] = []
    for who in sorted(with_records | enrolled.keys()):
        stored, settings = enrolled.get(who), None
        theirs = Records(reports[who], decisions[who], rewards[who], outcomes[who], plans[who])
        if stored is None:
            findings.add(Place(who), "enrolment", "the row is missing")
        else:
            settings = own_checks.check_enrolment(seed, stored, changes[who], findings)
            circumstances = Circumstances(governance, settings, stored.arm)
            replay = Replay(circumstances, theirs, attributes[who], findings)
            replayed += replay.run()
            first = next(
                (row.attributes for row in attributes[who] if isinstance(row.attributes, dict)), {}
            )
            arms.add(stored, None if stored.erased else first, settings.first.excluded)
            if not stored.erased:
                first_version = settings.first.attributes_version
                own_checks.check_attributes(study, stored, attributes[who], first_version, findings)
                first_release.check_unsealed(seed, stored, reports[who], decisions[who], findings)
                own_checks.check_deliveries(seed, stored, deliveries[who], findings)
                own_checks.check_running_sums(stored, replay, findings)
                check_plan_seals(seed, stored, plans[who], findings)
                heeded = stored.plans_reviewed or governance.stored.log_length
                with findings.reading_calendars(Place(who)):
                    check_messages(theirs, circumstances, heeded, findings)
            elif who in with_records:
                findings.add(Place(who), "erased", "yet records of theirs are stored")
        learning.add_participant(
            who, settings, changes[who], decisions[who], rewards[who], uses[who]
        )
    learning.check_range(db, ids, replayed)


def _grouped(rows: Iterable[_Record]) -> dict[str, list[_Record]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.participant_id].append(row)
    return groups
