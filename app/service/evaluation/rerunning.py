"""Run a trial's learner again for everyone together, and score how much it personalises.

Each decision is compared with the one that the same policy would have made there for the average
person, or with a state at its average. The score is the mean distance between their two estimates
of the advantage. The probabilities would be a poor score. Under a steep curve, noise moves them
from bound to bound just as a real difference does. And how much they differ hangs on how near the
mean effect lies to the curve's middle, which a rerun knows only roughly, so the test would reject
too often.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.service.evaluation.contrasts import (
    BETWEEN_PEOPLE,
    Contrast,
    advantage_at_average,
    states_in_advantage,
)
from app.service.evaluation.dosages import DosageChanges
from app.service.evaluation.learning import RerunLearner
from app.service.evaluation.record import Record, RecordedPoint, RecordedReward
from app.service.evaluation.responses import fit_responses, response_columns
from app.trial.assignment.batches import Assignments, Batch, assign_batch
from app.trial.assignment.rules import Rules, rules_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.situations import Situation
from app.trial.protocol.stages import Pathway

_NO_REWARD = RecordedReward(0.0, 0.0, 0.0, None)
_Rows = NDArray[np.intp]


class _Group(NamedTuple):
    """Points that can be decided at once: under one policy and one set of rules."""

    rules: Rules
    fallback: bool
    rows: _Rows
    points: list[RecordedPoint]


class _Decided(NamedTuple):
    """A group's decisions in one run, with the belief that gave them."""

    group: _Group
    belief: Belief
    assigned: Assignments
    population_mean: Array

    @property
    def is_learned(self) -> NDArray[np.bool_]:
        """For each decision, whether the model gave its probability."""
        learns = self.group.rules.keys.learns_sending
        return np.array([learns and source == "policy" for source in self.assigned.sources])


class _Comparison(NamedTuple):
    """Sums over some decisions, each compared with the average's."""

    distance: float = 0.0  # between the probabilities
    score: float = 0.0  # the distance between the estimated advantages


class Replay(NamedTuple):
    """What the learner does with the trial's real messages and rewards."""

    scores: dict[Contrast, float]
    distances: dict[Contrast, float]  # the mean one from the average's probability
    learned_points: int  # how many got their probability from the model
    mean_gap: float  # between its probabilities and the recorded ones


class Rerunner:
    """One trial's record, arranged to be run many times."""

    def __init__(self, record: Record) -> None:
        """Arrange the points, and fit the rewards. At least one point must have a reward."""
        self._record = record
        points = record.points

        @cache
        def rules_of(version: int, pathway: Pathway | None) -> Rules:
            return rules_for(record.protocols[version], pathway, record.component)

        self._models = {version: rules_of(version, None).model for version in record.protocols}
        self._model = model = self._models[max(self._models)]
        self._people = np.array([point.person for point in points])
        self._person_count = points[-1].person + 1
        self._actions = np.array([point.action for point in points], np.float64)
        self._probabilities = np.array([point.probability for point in points])
        self._steps = np.array([point.step for point in points])
        self._groups = _groups_by_version(points, rules_of, model.keys.learns_cost)

        rewards = [point.reward or _NO_REWARD for point in points]
        self._engineered = np.array([reward.engineered for reward in rewards])
        all_keys = (rules_of(point.protocol_version, point.pathway).keys for point in points)
        assumed_costs = [0.0 if keys.learns_cost else keys.action_cost for keys in all_keys]
        self._costs = np.array([reward.sd for reward in rewards]) * assumed_costs
        first_versions = np.array([reward.first_version or 0 for reward in rewards])
        self._first_used = {
            version: np.flatnonzero(first_versions == version) for version in record.updates
        }

        situations = [point.situation for point in points]
        terms = model.terms_of(situations)
        sent = {
            row: {name: {level: 1.0} for name, level in point.levels.items()}
            for row, point in enumerate(points)
        }
        actions = [point.action for point in points]
        self._features = model.features(terms, actions, self._probabilities.tolist(), sent)
        self._at_average = {
            state: advantage_at_average(model, situations, state)
            for state in states_in_advantage(model)
            if len({situation.state[state] for situation in situations}) > 1
        }

        columns = response_columns(model, terms, self._actions, self._features)
        # With the probability among the controls, a wrong baseline does not bias the effects.
        expected = self._probabilities[:, np.newaxis] * terms.advantage
        controls = np.column_stack([expected, [point.day for point in points]])
        known = np.array([point.reward is not None for point in points])
        self._responses = fit_responses(
            model,
            self._people[known],
            self._person_count,
            terms.baseline[known],
            controls[known],
            columns[known],
            np.array([reward.value for reward in rewards])[known],
        )
        before_costs = self._engineered + self._actions * self._costs
        own_responses = np.vecdot(columns, self._responses.by_person[self._people])
        self._residuals = before_costs - own_responses
        # If all are alike, what seems to be someone's own response is noise, and must stay in.
        self._residuals_if_alike = before_costs - columns @ self._responses.population

    @property
    def contrasts(self) -> list[Contrast]:
        """What this model can personalise by, and what varied in the trial."""
        personalises = any(model.personalised for model in self._models.values())
        people = [BETWEEN_PEOPLE] if personalises and self._person_count > 1 else []
        return [*people, *map(Contrast, self._at_average)]

    def replay(self) -> Replay:
        """Score the real trial, by the same learner and the same code as a rerun."""
        sums = {contrast: np.zeros(2) for contrast in self.contrasts}
        learned_points = 0
        gaps = 0.0
        rng = np.random.default_rng(0)  # the actions that it draws are not used
        for decided in self._run(self._features, self._engineered, _recorded_situations, rng):
            recorded = self._probabilities[decided.group.rows]
            gaps += float(np.abs(recorded - decided.assigned.probabilities).sum())
            learned_points += int(decided.is_learned.sum())
            for contrast in sums:
                sums[contrast] += self._compare(decided, contrast)
        means = {
            each: _Comparison(*(sums[each] / max(learned_points, 1)).tolist()) for each in sums
        }
        return Replay(
            scores={contrast: mean.score for contrast, mean in means.items()},
            distances={contrast: mean.distance for contrast, mean in means.items()},
            learned_points=learned_points,
            mean_gap=gaps / len(self._people),
        )

    def rerun(self, contrast: Contrast, seed: int, number: int) -> float:
        """Score one rerun with fresh draws, in which the contrast does not change the effect."""
        rng = np.random.default_rng([seed, self.contrasts.index(contrast), number])
        weights = self._weights_without(contrast, rng)
        residuals = self._residuals if contrast.state else self._residuals_if_alike
        features = np.zeros_like(self._features)
        rewards = np.zeros_like(self._engineered)
        dosages = DosageChanges(self._model.keys, self._people, self._steps)

        def situations_in(group: _Group) -> Sequence[Situation]:
            return dosages.applied(group.rows, _recorded_situations(group))

        score = 0.0
        learned_points = 0
        for decided in self._run(features, rewards, situations_in, rng):
            (rules, _, rows, _), _, assigned, _ = decided
            actions = np.array(assigned.actions, np.float64)
            dosages.note(rows, actions - self._actions[rows])
            features[rows] = assigned.features(rules)
            terms = assigned.terms
            assert terms, "rules that learn or teach have terms"
            if contrast.state:
                terms = terms._replace(advantage=self._at_average[contrast.state][rows])
            columns = response_columns(self._model, terms, actions, features[rows])
            responses = np.vecdot(columns, weights[self._people[rows]])
            rewards[rows] = residuals[rows] + responses - actions * self._costs[rows]
            score += self._compare(decided, contrast).score
            learned_points += int(decided.is_learned.sum())
        return score / max(learned_points, 1)

    def _weights_without(self, contrast: Contrast, rng: np.random.Generator) -> Array:
        """Return each person's response in a rerun: alike, or as different as the real people's.

        The differences are drawn anew. Otherwise a state that belongs to a person, such as their
        site, would get the credit for who happened to be enrolled there.
        """
        population, by_person, sds = self._responses
        if contrast == BETWEEN_PEOPLE:
            return np.broadcast_to(population, by_person.shape)
        return population + sds * rng.standard_normal(by_person.shape)

    def _run(
        self,
        features: Array,
        rewards: Array,
        situations_in: Callable[[_Group], Sequence[Situation]],
        rng: np.random.Generator,
    ) -> Iterator[_Decided]:
        """Yield each group's decisions in turn, with the updates where the real ones fell.

        The caller may fill in a group's `features` and `rewards` before it takes the next.
        """
        learner = RerunLearner(self._models[1], self._person_count)
        for version in range(max(self._groups) + 1):
            if update := self._record.updates.get(version):
                rows = self._first_used[version]
                learner.add_rewards(self._people[rows], features[rows], rewards[rows])
                learner.update(self._models[update.protocol_version], update)
            for group in self._groups.get(version, ()):
                belief = learner.belief(self._people[group.rows])
                if group.fallback:
                    belief = belief._replace(advantage=None)
                batch = Batch(
                    situations=situations_in(group),
                    available=[True] * len(group.rows),
                    uniforms=rng.random(len(group.rows)).tolist(),
                    days=[point.day for point in group.points],
                    further_draw=lambda _row, _label: rng.random(),
                    pacings=[point.pacing for point in group.points],
                )
                assigned = assign_batch(group.rules, belief, batch)
                yield _Decided(group, belief, assigned, learner.population_mean)

    def _compare(self, decided: _Decided, contrast: Contrast) -> _Comparison:
        """Compare a group's learned probabilities with those of the average person or state."""
        (rules, _, rows, _), belief, assigned, population_mean = decided
        is_learned = decided.is_learned
        terms = assigned.terms
        if not (is_learned.any() and terms and belief.advantage):
            return _Comparison()
        if contrast.state:
            at_average = self._at_average[contrast.state][rows]
            net = terms.net_advantage.copy()
            net[:, : at_average.shape[1]] = at_average
            terms = terms._replace(net_advantage=net)
        else:
            # Each keeps their own uncertainty, so that being new does not count as being different.
            average = population_mean[self._model.advantage_weights]
            belief = belief._replace(advantage=belief.advantage._replace(mean=average))
        of_average = rules.policy.probabilities(rules.keys, belief, terms, [None] * len(rows))
        distances = np.abs(np.subtract(assigned.probabilities, of_average.values))[is_learned]
        own, usual = (one.explaining["advantage_mean"] for one in (assigned.of_policy, of_average))
        advantages = np.abs(np.subtract(own, usual))[is_learned]
        return _Comparison(float(distances.sum()), float(advantages.sum()))


def _recorded_situations(group: _Group) -> list[Situation]:
    """Return the situations of a group's points as they really were."""
    return [point.situation for point in group.points]


def _groups_by_version(
    points: Sequence[RecordedPoint],
    rules_of: Callable[[int, Pathway], Rules],
    one_by_one: bool,
) -> Mapping[int, list[_Group]]:
    """Group the points under each policy version, in an order in which they can be decided.

    `one_by_one` gives each of a person's points a later group than the last, as a dosage needs.
    """
    decided: Counter[tuple[int, int]] = Counter()  # by policy version and person
    rows_by_key = defaultdict(list)
    for row, point in enumerate(points):
        version = point.policy_version
        turn = decided[version, point.person] if one_by_one else 0
        decided[version, point.person] += 1
        key = version, turn, point.protocol_version, point.pathway, point.fallback
        rows_by_key[key].append(row)
    groups = defaultdict(list)
    for key in sorted(rows_by_key, key=lambda key: key[:2]):
        version, _, protocol_version, pathway, fallback = key
        rows = rows_by_key[key]
        rules = rules_of(protocol_version, pathway)
        groups[version].append(
            _Group(rules, fallback, np.array(rows), [points[row] for row in rows])
        )
    return dict(groups)
