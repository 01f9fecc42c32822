"""Check every policy version against the rewards that it used, and the decisions that it made."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from app.bandit.model import Array, summarise
from app.service.audit.verify.decisions import check_decisions
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.replay import Replayed
from app.service.audit.verify.timelines import Timeline
from app.service.audit.verify.versions import Sums, VersionCheck
from app.store.audit import snapshots
from app.store.audit.staff_actions import Entry
from app.store.decisions.records import StoredDecision, StoredReward
from app.store.id_ranges import IdRange
from app.store.learning import policies
from app.store.learning.posteriors import StoredPosterior
from app.store.learning.reward_uses import RewardUse
from app.trial.learning.beliefs import Belief
from app.trial.participants.changes import ParticipantSettings


class _Used(NamedTuple):
    """One participant's rewards that were learned from."""

    versions: Array  # the first to use each
    replaced_in: Array  # the first to use a correction of it instead
    features: Array
    rewards: Array
    left_out_of: set[int]  # the versions that were learned while they were excluded

    def by(self, version: int) -> NDArray[np.bool_]:
        return (self.versions <= version) & (version < self.replaced_in)


class LearningCheck:
    """Add a range's participants and check that range, for each range. Then finish."""

    def __init__(self, db: Connection, governance: Governance, findings: Findings) -> None:
        first, self._findings = governance.study_at(0), findings
        self._size, self._erased = first.model.width, 0
        self._used: dict[str, _Used] = {}
        self._versions: dict[int, VersionCheck] = {}
        latest, before = policies.find(db, first.id), first.model.initial
        last = max(latest.version if latest else 0, snapshots.last_published(db, first.id))
        for number in range(last + 1):
            if row := policies.find(db, first.id, number):
                study = governance.study_at(row.log_position)
                self._versions[number] = VersionCheck(study, row, before, findings)
                before = row.hyperparameters
            else:
                findings.add(Place(policy_version=number), "policy", "the row is missing")

    def add_participant(
        self,
        who: str,
        settings: Timeline[ParticipantSettings] | None,
        changes: Sequence[Entry],
        decisions: Sequence[StoredDecision],
        rewards: Sequence[StoredReward],
        uses: Sequence[RewardUse],
    ) -> None:
        left_out_of = {
            number
            for number, version in self._versions.items()
            if settings and settings.at(version.log_position).excluded
        }
        self._used[who] = self._used_rewards(decisions, rewards, uses, left_out_of)
        first_use = min((use.first_policy_version for use in uses), default=None)
        erased = any(change.action == "erase" for change in changes)
        if erased:
            self._erased += 1
            details = changes[-1].details
            first_use = details.get("first_policy_version") if isinstance(details, dict) else None
        for number, version in self._versions.items():
            if not isinstance(first_use, int) or number < first_use:
                continue
            if number not in left_out_of:
                version.sums.lacks_rewards += erased
            elif number - 1 not in left_out_of and not version.restarted:
                detail = "its hyperparameters still rest on this excluded participant"
                self._findings.add(Place(who, policy_version=number), "restarted", detail)

    def check_range(self, db: Connection, ids: IdRange, decisions: Sequence[Replayed]) -> None:
        used, self._used, findings = self._used, {}, self._findings
        by_version: dict[int | None, list[Replayed]] = defaultdict(list)
        for decision in decisions:
            by_version[decision.row.policy_version].append(decision)
        for number, version in self._versions.items():
            rows = snapshots.records_in(db, StoredPosterior, ids, policy_version=number)
            stored = {row.participant_id: row for row in rows}
            findings.checked["posteriors"] += len(stored)
            known = {
                who: own
                for who, theirs in used.items()
                if number not in theirs.left_out_of and (own := theirs.by(number)).any()
            }
            histories = (
                (used[who].features[own], used[who].rewards[own]) for who, own in known.items()
            )
            version.add(list(known), summarise(histories, self._size), stored)
            noise = version.hyperparameters.noise_variance
            policy = Belief(number, version.participants_used, noise, None, version.costs())
            check_decisions(by_version.pop(number, []), policy, version.beliefs(stored), findings)
        for without_policy in by_version.values():
            check_decisions(without_policy, Belief(), {}, findings)

    def take_sums(self) -> tuple[int, list[Sums]]:
        """For `add_sums`, in another process."""
        erased, self._erased = self._erased, 0
        return erased, [version.take_sums() for version in self._versions.values()]

    def add_sums(self, erased: int, sums: Sequence[Sums]) -> None:
        self._erased += erased
        for version, own in zip(self._versions.values(), sums, strict=True):
            version.sums += own

    def finish(self) -> None:
        for version in self._versions.values():
            version.finish()
        self._findings.checked["policy versions"] = len(self._versions)
        if not self._erased:
            return
        limit = f"Erased participants: {self._erased:,}. Their records cannot be recomputed."
        if lacking := [n for n, version in self._versions.items() if version.sums.lacks_rewards]:
            limit += (
                f" Nor can the pooled estimates of {len(lacking):,} policy versions, from "
                f"{lacking[0]} to {lacking[-1]}, which used their rewards. Those have seals."
            )
        self._findings.limits.append(limit)

    def _used_rewards(
        self,
        decisions: Sequence[StoredDecision],
        rewards: Sequence[StoredReward],
        uses: Sequence[RewardUse],
        left_out_of: set[int],
    ) -> _Used:
        decided = {decision.index: decision for decision in decisions}
        rewarded = {(reward.index, reward.revision): reward for reward in rewards}
        findings, possible = self._findings, self._versions.keys() - left_out_of
        firsts, ends, features, values = [], [], [], []
        for use, following in zip_longest(uses, uses[1:]):  # by point, and then by revision
            index, first = use.index, use.first_policy_version
            place, decision = Place(use.participant_id, index, first), decided.get(index)
            reward = rewarded.get((index, use.revision))
            if decision is None or reward is None:
                detail = "it was learned from, but it or its decision is missing"
                findings.add(place, "reward", detail)
                continue
            after_its_decision = first > (decision.policy_version or 0)
            teaches = decision.available and decision.features
            if not (teaches and after_its_decision and first in possible):
                detail = "that version cannot have used the reward"
                findings.add(place, "first_policy_version", detail)
            if reward.reward is None:  # a retraction only ends the use of the value before it
                continue
            row = [*decision.features, *(decision.carryover_features or ())]
            if np.shape(np.array(row, object)) == (self._size,):  # otherwise named elsewhere
                firsts.append(first)
                corrected = following and following.index == index
                ends.append(following.first_policy_version if corrected else np.inf)
                features.append(row)
                values.append(reward.engineered_reward)
        matrix = np.array(features, dtype=np.float64).reshape(-1, self._size)
        return _Used(np.array(firsts), np.array(ends), matrix, np.array(values), left_out_of)
