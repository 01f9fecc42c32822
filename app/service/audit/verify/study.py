"""Check a whole study, from one snapshot and in bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from app.bandit.model import Array, summarise
from app.service.audit.verify.decisions import check_decisions
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.replay import Replay, Replayed, Row
from app.service.audit.verify.versions import VersionCheck
from app.service.runtime import Runtime, Study
from app.store import participants, studies, tables
from app.store.audit import snapshots
from app.store.id_ranges import IdRange, id_ranges
from app.store.learning import policies
from app.trial.protocol_storage import protocol_hash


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
    row = studies.find(db, study.id)
    assert row is not None
    expected = {"sha256": protocol_hash(row["document"]), "terms": study.model.terms}
    findings.compare(Place(), row, expected)


def _read_versions(db: Connection, study: Study, findings: Findings) -> dict[int, VersionCheck]:
    latest = policies.find(db, study.id)
    last = max(latest["version"] if latest else 0, snapshots.last_published(db, study.id))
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
    read = (tables.reports, tables.decisions, tables.rewards, tables.reward_uses)
    reports, decisions, rewards, uses = found = [
        _grouped(snapshots.rows_in(db, t, ids)) for t in read
    ]
    findings.checked.update(
        {t.name: sum(map(len, f.values())) for t, f in zip(read[:3], found, strict=False)}
    )
    by_version: dict[int | None, list[Replayed]] = defaultdict(list)
    used = {}
    for who in sorted(set().union(*found)):
        if who not in ids.enrolled:
            findings.add(Place(who), "enrolment", "the row is missing")
        for decision in Replay(study, findings, rewards[who]).run(reports[who], decisions[who]):
            by_version[decision.row["policy_version"]].append(decision)
        used[who] = _used_rewards(
            study, decisions[who], rewards[who], uses[who], versions, findings
        )

    for number, version in versions.items():
        rows = snapshots.rows_in(db, tables.participant_posteriors, ids, policy_version=number)
        stored = {row["participant_id"]: row for row in rows}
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
    decisions: Sequence[Row],
    rewards: Sequence[Row],
    uses: Sequence[Row],
    versions: dict[int, VersionCheck],
    findings: Findings,
) -> _Used:
    decided, rewarded = ({row["index"]: row for row in rows} for rows in (decisions, rewards))
    firsts, features, values = [], [], []
    for use in uses:
        index, first = use["index"], use["first_policy_version"]
        place, decision = Place(use["participant_id"], index, first), decided.get(index)
        if decision is None or index not in rewarded:
            findings.add(place, "reward", "it was learned from, but it or its decision is missing")
            continue
        after_its_decision = first > (decision["policy_version"] or 0)
        if not (decision["available"] and after_its_decision and first in versions):
            findings.add(place, "first_policy_version", "that version cannot have used the reward")
        if np.shape(decision["features"]) == (study.model.size,):  # otherwise named elsewhere
            firsts.append(first)
            features.append(decision["features"])
            values.append(rewarded[index]["engineered_reward"])
    matrix = np.array(features, dtype=np.float64).reshape(-1, study.model.size)
    return _Used(np.array(firsts), matrix, np.array(values))


def _grouped(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row["participant_id"]].append(row)
    return groups
