"""Check every policy version against the rewards that it used, and the decisions that it made."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from app.bandit.model import Array, Statistics, summarise
from app.service.audit.verify.decisions import check_decisions
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.audit.verify.jobs import JobCheck
from app.service.audit.verify.replay import Replayed
from app.service.audit.verify.timelines import Timeline
from app.service.audit.verify.versions import Sums, VersionCheck
from app.service.learners import StudyLearner
from app.store.audit import snapshots
from app.store.audit.staff_actions import Entry
from app.store.decisions.records import StoredDecision, StoredReward
from app.store.id_ranges import IdRange
from app.store.learning import policies
from app.store.learning.learner_key import FIRST_LEARNER
from app.store.learning.posteriors import StoredPosterior
from app.store.learning.reward_uses import RewardUse
from app.trial.learning.beliefs import Belief
from app.trial.participants.changes import ParticipantSettings
from app.trial.wording import filled


class UsedRewards(NamedTuple):
    """One participant's rewards that were learned from."""

    versions: Array  # for each reward, the first policy version to use it
    replaced_in: Array  # the first version to use a correction instead; infinite if none
    features: Array
    rewards: Array
    left_out_of: set[int]  # the versions that were learned while they were excluded

    def used_by(self, version: int) -> NDArray[np.bool_]:
        """Return a mask of the rewards that this policy version learned from."""
        return (self.versions <= version) & (version < self.replaced_in)


def statistics_of_version(
    used: Mapping[str, UsedRewards], version: int, size: int
) -> tuple[list[str], Statistics]:
    """Return the participants whose rewards a policy version used, and those rewards' sums."""
    masks = {}
    for participant_id, rewards in used.items():
        if version not in rewards.left_out_of:
            mask = rewards.used_by(version)
            if mask.any():
                masks[participant_id] = mask
    histories = (
        (used[participant_id].features[mask], used[participant_id].rewards[mask])
        for participant_id, mask in masks.items()
    )
    return list(masks), summarise(histories, size)


def learning_checks(
    db: Connection, governance: Governance, findings: Findings
) -> list["LearningCheck"]:
    """Return a check for each of the study's models, and report the policies of any other."""
    study = governance.study_at(0)
    latest_versions = policies.latest_versions(db, study.id)
    checks = [
        LearningCheck(
            db, governance, learner, latest_versions.pop(learner.key.learner, 0), findings
        )
        for learner in study.learners.values()
    ]
    for name in latest_versions:
        findings.add(Place(component=name), "policy", "the protocol has no such model")
    return checks


class LearningCheck:
    """Checks every policy version of one model, and the decisions that it made.

    For each range, add its participants and then check the range. At the end, finish.
    """

    def __init__(
        self,
        db: Connection,
        governance: Governance,
        learner: StudyLearner,
        latest_version: int,
        findings: Findings,
    ) -> None:
        self._learner = learner
        self._findings = findings
        self._size = learner.model.width
        self._erased = 0
        self._used: dict[str, UsedRewards] = {}
        self._versions: dict[int, VersionCheck] = {}
        self._place = Place(component=learner.shown_name)
        previous_hyperparameters = learner.model.initial
        jobs = JobCheck(db, learner, findings)
        last_version = max(latest_version, jobs.last_published)
        for number in range(last_version + 1):
            place = self._place._replace(policy_version=number)
            if row := policies.find(db, learner.key, number):
                study = governance.study_at(row.log_position)
                findings.check_seal(place, "policy", study.seed, row, row.seal_inputs)
                self._versions[number] = VersionCheck(
                    study.learners.get(learner.component, learner),
                    row,
                    previous_hyperparameters,
                    findings,
                )
                previous_hyperparameters = row.hyperparameters
                jobs.check_job_of(row)
            else:
                findings.add(place, "policy", "the row is missing")
        jobs.finish(self._versions.keys())

    def _is_its_own(self, index: int) -> bool:
        """Whether the decision at this point reads this model's policy."""
        protocol = self._learner.rules.protocol
        if not protocol.has_several_models:
            return True
        return (
            protocol.model_read_by(protocol.schedule.component_of(index)) == self._learner.component
        )

    def add_participant(
        self,
        participant_id: str,
        settings: Timeline[ParticipantSettings] | None,
        changes: Sequence[Entry],
        decisions: Sequence[StoredDecision],
        rewards: Sequence[StoredReward],
        uses: Sequence[RewardUse],
    ) -> None:
        """Collect the rewards that were learned from one participant, for `check_range`.

        Also note the versions that used rewards since erased, and report any version that should
        have restarted after this participant's exclusion.
        """
        uses = [use for use in uses if self._is_its_own(use.index)]
        left_out_of = {
            number
            for number, version in self._versions.items()
            if settings and settings.at(version.log_position).excluded
        }
        self._used[participant_id] = self._used_rewards(decisions, rewards, uses, left_out_of)
        first_use = min((use.first_policy_version for use in uses), default=None)
        erased = any(change.action == "erase" for change in changes)
        if erased:
            self._erased += 1
            first_use = first_use_before_erasure(changes[-1], self._learner.key.learner)
        for number, version in self._versions.items():
            if not isinstance(first_use, int) or number < first_use:
                continue
            if number not in left_out_of:
                version.sums.lacks_rewards += erased
            elif number - 1 not in left_out_of and not version.restarted:
                detail = "its hyperparameters still rest on this excluded participant"
                place = self._place._replace(participant_id=participant_id, policy_version=number)
                self._findings.add(place, "restarted", detail)

    def check_range(self, db: Connection, ids: IdRange, decisions: Sequence[Replayed]) -> None:
        """Check the added participants' posteriors and decisions, under each policy version."""
        used = self._used
        self._used = {}
        findings = self._findings
        by_version: dict[int | None, list[Replayed]] = defaultdict(list)
        for decision in decisions:
            if self._is_its_own(decision.row.index):
                by_version[decision.row.policy_version].append(decision)
        learner = self._learner.key.learner
        for number, version in self._versions.items():
            rows = snapshots.records_in(
                db, StoredPosterior, ids, learner=learner, policy_version=number
            )
            stored = {row.participant_id: row for row in rows}
            findings.checked["posteriors"] += len(stored)
            version.add(*statistics_of_version(used, number, self._size), stored)
            policy = version.common_belief()
            check_decisions(by_version.pop(number, []), policy, version.beliefs(stored), findings)
        for without_policy in by_version.values():
            check_decisions(without_policy, Belief(), {}, findings)

    def take_sums(self) -> tuple[int, list[Sums]]:
        """Return and reset the count of the erased and each version's sums, for another process."""
        erased = self._erased
        self._erased = 0
        return erased, [version.take_sums() for version in self._versions.values()]

    def add_sums(self, erased: int, sums: Sequence[Sums]) -> None:
        """Add what `take_sums` gave in another process."""
        self._erased += erased
        for version, version_sums in zip(self._versions.values(), sums, strict=True):
            version.sums += version_sums

    def finish(self) -> None:
        """Check each version's pooled estimates, and say what erasures have left uncheckable."""
        for version in self._versions.values():
            version.finish()
        self._findings.checked["policy versions"] += len(self._versions)
        if not self._erased:
            return
        limit = f"Erased participants: {self._erased:,}. Their records cannot be recomputed."
        if limit not in self._findings.limits:  # each learner comes here
            self._findings.limits.append(limit)
        name = self._learner.shown_name
        lacking = [
            number for number, version in self._versions.items() if version.sums.lacks_rewards
        ]
        if lacking:
            versions = filled("{} versions", len(lacking))
            self._findings.limits.append(
                f"Nor can the pooled estimates of {versions} of the policy"
                f"{f' of {name}' if name else ''}, from {lacking[0]} to {lacking[-1]}, which used "
                "their rewards. Those have seals."
            )

    def _used_rewards(
        self,
        decisions: Sequence[StoredDecision],
        rewards: Sequence[StoredReward],
        uses: Sequence[RewardUse],
        left_out_of: set[int],
    ) -> UsedRewards:
        """Return a participant's rewards that were learned from, and report any impossible use."""
        decided = {decision.index: decision for decision in decisions}
        rewarded = {(reward.index, reward.revision): reward for reward in rewards}
        findings = self._findings
        possible_versions = self._versions.keys() - left_out_of
        first_versions = []
        replaced_in = []
        features = []
        values = []
        for use, following in zip_longest(uses, uses[1:]):  # by point, and then by revision
            index = use.index
            first_version = use.first_policy_version
            place = Place(use.participant_id, index, first_version, component=self._place.component)
            findings.compare(place, vars(use), {"learner": self._learner.key.learner})
            decision = decided.get(index)
            reward = rewarded.get((index, use.revision))
            if decision is None or reward is None:
                detail = "it was learned from, but it or its decision is missing"
                findings.add(place, "reward", detail)
                continue
            after_its_decision = first_version > (decision.policy_version or 0)
            teaches = decision.available and decision.features
            if not (teaches and after_its_decision and first_version in possible_versions):
                detail = "that version cannot have used the reward"
                findings.add(place, "first_policy_version", detail)
            if reward.reward is None:  # a retraction only ends the use of the value before it
                continue
            row = [*decision.features, *(decision.carryover_features or ())]
            if np.shape(np.array(row, object)) == (self._size,):  # otherwise reported elsewhere
                first_versions.append(first_version)
                corrected = following and following.index == index
                replaced_in.append(following.first_policy_version if corrected else np.inf)
                features.append(row)
                values.append(reward.engineered_reward)
        matrix = np.array(features, dtype=np.float64).reshape(-1, self._size)
        return UsedRewards(
            np.array(first_versions), np.array(replaced_in), matrix, np.array(values), left_out_of
        )


def first_use_before_erasure(erasure: Entry, learner: str) -> int | None:
    """Return the first version of a model that used an erased participant's rewards, if any did."""
    match erasure.details:
        case {"first_policy_version": int(version)} if learner == FIRST_LEARNER:
            return version
        case {"other_first_versions": dict(versions)}:
            return versions.get(learner)
    return None
