"""Check a whole study, from one snapshot and in bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from sqlalchemy import Connection

from app.bandit.model import Array, summarise
from app.service.audit.verify.decisions import check_decisions
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.replay import Replay, Replayed
from app.service.audit.verify.versions import VersionCheck
from app.service.runtime import Runtime, Study
from app.store import participants, studies
from app.store.audit import snapshots
from app.store.decisions.records import PointRecord, StoredDecision, StoredReport, StoredReward
from app.store.id_ranges import IdRange, id_ranges
from app.store.learning import policies
from app.store.learning.posteriors import StoredPosterior
from app.store.learning.reward_uses import RewardUse
from app.trial.protocol_storage import protocol_hash

_Record = TypeVar("_Record", bound=PointRecord)


class _Used(NamedTuple):
    """One participant's rewards that were learned from."""

    versions: Array  # the first to use each
    features: Array
    rewards: Array


def verify(
    runtime: Runtime, study: Study, findings: Findings, on_progress: Callable[[int, int], None]
) -> None:
    """`on_progress` gets the number of participants done, and their total."""
    with snapshots.snapshot(runtime.jobs) as db, np.errstate(all="ignore"):
        _check_protocol(db, study, findings)
        versions = _read_versions(db, study, findings)
        total = participants.count(db, study.id)
        points_each = max(study.protocol.last_index, study.model.size**2 // 16)  # matrices count
        for ids in id_ranges(db, study.id, points_each):
            _check_range(db, study, ids, versions, findings)
            findings.checked["participants"] += len(ids.enrolled)
            on_progress(findings.checked["participants"], total)
        for version in versions.values():
            version.finish()
        findings.checked["policy versions"] = len(versions)


def _check_protocol(db: Connection, study: Study, findings: Findings) -> None:
    stored = studies.protocol_of(db, study.id)
    expected = {"sha256": protocol_hash(stored.document), "terms": study.model.terms}
    findings.compare(Place(), vars(stored), expected)


def _read_versions(db: Connection, study: Study, findings: Findings) -> dict[int, VersionCheck]:
    latest = policies.find(db, study.id)
    last = max(latest.version if latest else 0, snapshots.last_published(db, study.id))
    versions, before = {}, study.model.initial
    for number in range(last + 1):
        if row := policies.find(db, study.id, number):
            versions[number] = VersionCheck(study.model, row, before, findings)
            before = versions[number].hyperparameters
        else:
            findings.add(Place(policy_version=number), "policy", "the row is missing")
    return versions


def _check_range(
    db: Connection,
    study: Study,
    ids: IdRange,
    versions: dict[int, VersionCheck],
    findings: Findings,
) -> None:
    reports = _grouped(snapshots.records_in(db, StoredReport, ids))
    decisions = _grouped(snapshots.records_in(db, StoredDecision, ids))
    rewards = _grouped(snapshots.records_in(db, StoredReward, ids))
    uses = _grouped(snapshots.records_in(db, RewardUse, ids))
    for name, found in (("reports", reports), ("decisions", decisions), ("rewards", rewards)):
        findings.checked[name] += sum(map(len, found.values()))
    by_version: dict[int | None, list[Replayed]] = defaultdict(list)
    used = {}
    for who in sorted({*reports, *decisions, *rewards, *uses}):
        if who not in ids.enrolled:
            findings.add(Place(who), "enrolment", "the row is missing")
        for decision in Replay(study, findings, rewards[who]).run(reports[who], decisions[who]):
            by_version[decision.row.policy_version].append(decision)
        used[who] = _used_rewards(
            study, decisions[who], rewards[who], uses[who], versions, findings
        )

    for number, version in versions.items():
        rows = snapshots.records_in(db, StoredPosterior, ids, policy_version=number)
        stored = {row.participant_id: row for row in rows}
        findings.checked["posteriors"] += len(stored)
        known = {who: own for who, u in used.items() if (own := u.versions <= number).any()}
        histories = (
            (used[who].features[own], used[who].rewards[own]) for who, own in known.items()
        )
        version.add(list(known), summarise(histories, study.model.size), stored)
        check_decisions(study.model, by_version.pop(number, []), version.beliefs(stored), findings)
    for without_policy in by_version.values():
        check_decisions(study.model, without_policy, {}, findings)


def _used_rewards(
    study: Study,
    decisions: Sequence[StoredDecision],
    rewards: Sequence[StoredReward],
    uses: Sequence[RewardUse],
    versions: dict[int, VersionCheck],
    findings: Findings,
) -> _Used:
    decided = {decision.index: decision for decision in decisions}
    rewarded = {reward.index: reward for reward in rewards}
    firsts, features, values = [], [], []
    for use in uses:
        index, first = use.index, use.first_policy_version
        place, decision = Place(use.participant_id, index, first), decided.get(index)
        if decision is None or index not in rewarded:
            findings.add(place, "reward", "it was learned from, but it or its decision is missing")
            continue
        after_its_decision = first > (decision.policy_version or 0)
        if not (decision.available and after_its_decision and first in versions):
            findings.add(place, "first_policy_version", "that version cannot have used the reward")
        if np.shape(decision.features) == (study.model.size,):  # otherwise named elsewhere
            firsts.append(first)
            features.append(decision.features)
            values.append(rewarded[index].engineered_reward)
    matrix = np.array(features, dtype=np.float64).reshape(-1, study.model.size)
    return _Used(np.array(firsts), matrix, np.array(values))


def _grouped(rows: Iterable[_Record]) -> dict[str, list[_Record]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.participant_id].append(row)
    return groups
