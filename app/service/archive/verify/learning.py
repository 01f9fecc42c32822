"""Compute one model's posteriors from the rewards, and from those its decisions' probabilities."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from itertools import zip_longest

import numpy as np

from app.bandit.model import Array, Gaussian, Hyperparameters
from app.service.archive.layout import POLICIES, PolicyLine
from app.service.archive.verify.files import DamagedArchive
from app.service.archive.verify.histories import NO_TIME, ParticipantReplay, ReplayedDraw
from app.service.audit.verify.decisions import recomputed_assignments
from app.service.audit.verify.findings import LOOSE, Findings, Place
from app.service.audit.verify.learning import UsedRewards, statistics_of_version
from app.service.audit.verify.versions import DAMAGE_ERRORS, VersionCheck
from app.service.learners import StudyLearner
from app.store.learning.policies import Policy
from app.trial.assignment.assigning import Assignment
from app.trial.assignment.levels import MESSAGE_KIND_FACTOR
from app.trial.learning.beliefs import Belief, participant_belief
from app.trial.learning.carryover import Carryover
from app.trial.learning.reward_model import RewardModel

LeftOut = Mapping[str, Set[int]]  # by participant, the versions learned while they were excluded
_Beliefs = dict[str | None, Gaussian]  # by participant, and under None for those who have none


class ModelReplay:
    """Checks every version of one model. Give it all participants, in batches, and then finish.

    A person's posterior comes from their rewards and the stored population's. That one is checked
    at the end, against everyone's rewards, so memory does not grow with the trial.
    """

    def __init__(
        self, learners: Sequence[StudyLearner], lines: Sequence[PolicyLine], findings: Findings
    ) -> None:
        """`learners` has the model under each version of the protocol."""
        self._learner = learners[0]
        self._findings = findings
        self._versions: list[VersionCheck] = []
        self._models: list[RewardModel] = []  # by version: an amendment can make one personalise
        self._checkable = {line.version for line in lines if not line.used_erased}
        self.unchecked_versions = len(lines) - len(self._checkable)
        self.checked_rewards = 0  # of those in decisions.csv, the ones that a checked version used
        if not lines or [line.version for line in lines] != list(range(len(lines))):
            raise DamagedArchive(POLICIES, "a model's version is missing, repeated or moved")
        hyperparameters = self._learner.model.initial
        for line in lines:
            try:
                learner = learners[line.protocol_version - 1]
                policy = _policy_of(line, learner.model.size)
            except DAMAGE_ERRORS:
                cause = f"version {line.version} does not fit the protocol's model"
                raise DamagedArchive(POLICIES, cause) from None
            place = Place(policy_version=line.version, component=learner.shown_name)
            findings.compare(place, vars(line), {"terms": learner.model.terms})
            check = VersionCheck(learner, policy, hyperparameters, findings)
            check.sums.lacks_rewards = line.used_erased
            self._versions.append(check)
            self._models.append(learner.model)
            hyperparameters = policy.hyperparameters

    def check_batch(self, people: Sequence[ParticipantReplay], left_out: LeftOut) -> None:
        """Go through the versions in order, since each learns from earlier ones' decisions."""
        by_version: dict[int | None, list[ReplayedDraw]] = defaultdict(list)
        used = {}
        filling = {}  # by participant and point, the rows of features that await the decision
        for person in people:
            who = person.participant.participant_id
            own = {index: draw for index, draw in person.draws.items() if self._reads_this(draw)}
            for draw in own.values():
                by_version[draw.row.policy_version].append(draw)
            used[who], rows = self._used_rewards(person, own, set(left_out.get(who, ())))
            filling[who] = rows

        def check(draws: list[ReplayedDraw], policy: Belief, beliefs: _Beliefs) -> None:
            self._check_draws(draws, policy, beliefs)
            for draw in draws:
                who = draw.row.participant_id
                if rows := filling[who].get(draw.row.index):
                    self._fill_features(used[who], rows, draw)

        check(by_version.pop(None, []), Belief(), {})
        for number, version in enumerate(self._versions):
            beliefs = self._beliefs(version, number, used)
            check(by_version.pop(number, []), version.common_belief(), beliefs)
        for unknown, draws in by_version.items():
            place = Place(draws[0].row.participant_id, draws[0].row.index, unknown)
            self._findings.add(place, "policy_version", f"{POLICIES} does not have it")

    def finish(self) -> None:
        """Check each version's population and hyperparameters, against everyone's rewards."""
        for version in self._versions:
            version.finish()
        self._findings.checked["policy versions"] += len(self._versions)

    def _reads_this(self, draw: ReplayedDraw) -> bool:
        """Whether a decision records this model's policy versions."""
        rules = draw.recorded.rules
        return rules.protocol.model_read_by(rules.keys.component) == self._learner.component

    def _used_rewards(
        self, person: ParticipantReplay, draws: Mapping[int, ReplayedDraw], left_out_of: set[int]
    ) -> tuple[UsedRewards, dict[int, list[int]]]:
        """Return someone's rewards that were learned from, and by point their places among them.

        Their features are 0 until each one's decision has been made again.
        """
        possible = set(range(len(self._versions))) - left_out_of
        last_checkable = max(self._checkable - left_out_of, default=0)
        spans: list[tuple[float, float, float]] = []  # the first use, the replacement, the value
        rows = defaultdict(list)
        for index, draw in draws.items():
            revisions = person.rewards.get(index, [])
            uses = [
                (row.first_policy_version, row) for row in revisions if row.first_policy_version
            ]
            for (first, row), following in zip_longest(uses, uses[1:]):
                is_possible = first in possible and first > (draw.row.policy_version or 0)
                if not (is_possible and draw.row.available and draw.recorded.rules.teaches):
                    place = Place(row.participant_id, index, first)
                    detail = "that version cannot have used the reward"
                    self._findings.add(place, "first_policy_version", detail)
                elif row.engineered_reward is not None:
                    rows[index].append(len(spans))
                    replaced_in = following[0] if following else math.inf
                    spans.append((first, replaced_in, row.engineered_reward))
                    is_shown = row is revisions[-1] and not person.participant.excluded
                    self.checked_rewards += is_shown and first <= last_checkable
        versions, replacements, values = np.array(spans, np.float64).reshape(-1, 3).T
        features = np.zeros((len(spans), self._learner.model.width))
        return UsedRewards(versions, replacements, features, values, left_out_of), rows

    def _fill_features(self, used: UsedRewards, rows: list[int], draw: ReplayedDraw) -> None:
        """Put a decision's recomputed features beside its rewards."""
        if assignment := draw.assignment:
            with suppress(ValueError):  # it lacks a state, and the posteriors will differ
                used.features[rows] = [*assignment.features, *(assignment.carryover_features or ())]

    def _beliefs(
        self, version: VersionCheck, number: int, used: Mapping[str, UsedRewards]
    ) -> _Beliefs:
        """Add these people's evidence to a version, and return their posteriors under it."""
        model = self._models[number]
        ids, statistics = statistics_of_version(used, number, model.width)
        individuals = version.add_evidence(statistics)
        beliefs = version.beliefs({})
        if individuals is not None and model.personalised:
            for who, mean, covariance in zip(ids, *individuals, strict=True):
                beliefs[who] = participant_belief(mean, covariance, model)
            self._findings.checked["posteriors"] += len(ids)
        return beliefs

    def _check_draws(
        self, draws: Sequence[ReplayedDraw], policy: Belief, beliefs: _Beliefs
    ) -> None:
        """Make these decisions again, and report a probability or a level that differs."""
        recorded = [draw.recorded for draw in draws]
        with suppress(*DAMAGE_ERRORS):  # each that is left without a result is reported below
            for position, assignment in recomputed_assignments(recorded, policy, beliefs):
                draws[position].assignment = assignment
        for draw in draws:
            row = draw.row
            place = Place(row.participant_id, row.index)
            if not (made := draw.assignment):
                self._findings.add(place, "probability", "it cannot be computed")
                continue
            expected = {"probability": made.probability, "fallback": made.fallback}
            self._findings.compare(place, vars(row), expected, LOOSE)
            stored_levels = {name: drawn.level for name, drawn in row.levels.items()}
            self._findings.compare(place, {"levels": stored_levels}, {"levels": _levels_of(made)})


def _levels_of(assignment: Assignment) -> dict[str, str]:
    """Return the level that a decision drew of each factor, with the kind of message as one."""
    levels = {name: drawn["level"] for name, drawn in (assignment.factors or {}).items()}
    return levels | ({MESSAGE_KIND_FACTOR: assignment.message} if assignment.message else {})


def _policy_of(line: PolicyLine, size: int) -> Policy:
    """Return a line as the stored policy that it was. ValueError if an array has another size."""

    def square(values: list[list[float]]) -> Array:
        return np.array(values, np.float64).reshape(size, size)

    mean = np.array(line.population_mean, np.float64).reshape(size)
    return Policy(
        study_id="",
        version=line.version,
        job_id=None,
        rewards_used=line.rewards_used,
        participants_used=line.participants_used,
        population=Gaussian(mean, square(line.population_covariance)),
        hyperparameters=Hyperparameters(
            line.noise_variance, square(line.random_effects_covariance)
        ),
        hyperparameter_fit=line.hyperparameter_fit,
        software_version=line.software_version,
        published_at=NO_TIME,
        log_position=0,
        restarted=line.restarted,
        carryover=None if line.carryover is None else Carryover.from_json(line.carryover),
    )
