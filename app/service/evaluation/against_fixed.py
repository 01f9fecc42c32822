"""The first question: did learning do better than a fixed probability?"""

from collections.abc import Sequence

import numpy as np

from app.analysis import outcome_checks
from app.analysis.observations import SMALLEST_PROBABILITY
from app.bandit.model import Array
from app.service.evaluation.answers import AgainstFixed, Gain
from app.service.evaluation.gain import GainSums, RewardedPoints
from app.service.evaluation.reading import TrialReader
from app.store.learning.decided_points import DecidedPoint
from app.trial.protocol.protocol import Protocol
from app.trial.wording import plain, rounded, share

_FEWEST_POINTS = 30
_FEWEST_OF_EACH_ACTION = 5
_LEFT_OUT = [
    "Delayed effects: only a message's effect on its own point's reward is counted.",
    "Habituation: a fixed probability would have sent other messages earlier, and so would have "
    "worn people out more, or less. A learner that holds back for that reason looks worse here.",
    "States and availability that messages change, as through a limit on messages: each point is "
    "taken as it really arose.",
    "Missing rewards: only the points that have a reward are counted.",
]


class FixedComparison:
    """Takes a trial's people one by one, and compares their points with a fixed probability."""

    def __init__(self, reader: TrialReader, probability: float) -> None:
        self._reader = reader
        self._probability = probability
        self._sums = GainSums(probability)
        self._missing_tallies: list[Array] = []
        self._certain = 0  # points whose learned probability was 0 or 1

    def add(self, decided: Sequence[DecidedPoint]) -> None:
        """Add one person's decisions."""
        learned = [
            (point.day, point.probability, point.action, point.reward)
            for point in decided
            if point.counts and self._reader.rules_at(point).keys.learns_sending
        ]
        table = np.array(learned, np.float64).reshape(-1, 4)
        is_randomised = np.minimum(table[:, 1], 1 - table[:, 1]) >= SMALLEST_PROBABILITY
        self._certain += int((~is_randomised).sum())
        table = table[is_randomised]
        if not len(table):
            return
        _, probabilities, actions, rewards = table.T
        one_person = np.zeros(len(table), np.intp)
        self._missing_tallies.append(
            outcome_checks.tallies_by_action(one_person, rewards, actions, probabilities)
        )
        rewarded = table[~np.isnan(rewards)]
        if len(rewarded):
            self._sums.add(RewardedPoints(*rewarded.T), self._others_mean(decided))

    def _others_mean(self, decided: Sequence[DecidedPoint]) -> float:
        """Return the mean reward of all but this person, or else the middle of its range."""
        totals = self._reader.totals
        rewards = [point.reward for point in decided if point.reward is not None]
        if totals.rewards > len(rewards):
            return (totals.reward_sum - sum(rewards)) / (totals.rewards - len(rewards))
        limits = self._reader.study.protocol.reward_range(self._reader.component)
        return (limits.min + limits.max) / 2

    def answer(self) -> AgainstFixed:
        """Return the comparison for everyone who was added."""
        sums = self._sums
        gain = None
        conclusion = self._why_no_gain()
        if conclusion is None:
            gain = Gain.of(
                sums.estimate()._asdict(),
                participants=sums.participants,
                points=sums.points,
                mean_reward=sums.rewards / sums.points,
                mean_probability=sums.probabilities / sums.points,
            )
            conclusion = _in_words(gain, self._probability)
        return AgainstFixed(
            gain=gain,
            conclusion=conclusion,
            warnings=self._warnings() if gain else [],
            leaves_out=_LEFT_OUT if gain else [],
            better_comparison=_with_an_arm(self._reader.study.protocol, self._reader.component),
        )

    def _why_no_gain(self) -> str | None:
        """Say why the gain has no estimate, or return None if it has one."""
        sums = self._sums
        rarer_action = min(sums.messages, sums.points - sums.messages)
        if sums.points < _FEWEST_POINTS or rarer_action < _FEWEST_OF_EACH_ACTION:
            return (
                f"There is no estimate yet. It needs {_FEWEST_POINTS} points that a learning "
                f"policy randomised and that have a reward, at least {_FEWEST_OF_EACH_ACTION} with "
                f"a message and as many without. There are {sums.points:,}, and {sums.messages:,} "
                "of them had a message."
            )
        if not sums.has_spread:
            return (
                "There is nothing to compare yet: either every probability so far was the fixed "
                "one, as in a warm-up, or every reward was the same."
            )
        return None

    def _warnings(self) -> list[str]:
        """Return the signs that the gain may mislead."""
        missing = outcome_checks.missing_by_action(np.concatenate(self._missing_tallies))
        warnings = missing.warnings()
        if self._certain:
            warnings.append(
                f"At {self._certain:,} points the learned probability was 0 or 1, or nearly. They "
                "are left out, since they cannot show what the other action would have earned."
            )
        return warnings


def _in_words(gain: Gain, probability: float) -> str:
    """Say what learning gained or lost, and whether chance could explain it."""
    verdict = "So the trial does not show which of the two does better."
    if gain.ci_low > 0 or gain.ci_high < 0:
        verdict = f"So learning earned {'more' if gain.ci_low > 0 else 'less'} at these points."
    return (
        f"Against a fixed probability of {plain(probability)}, learning changed the mean reward of "
        f"a point by {_signed(gain.estimate)} (95% interval {_signed(gain.ci_low)} to "
        f"{_signed(gain.ci_high)}). {verdict} This rests on {gain.points:,} points of "
        f"{gain.participants:,} participants, whose mean reward was {rounded(gain.mean_reward)} "
        f"and whose mean probability was {rounded(gain.mean_probability, 2)}."
    )


def _signed(value: float) -> str:
    """Write a number to three digits, with its sign."""
    return ("+" if value > 0 else "") + rounded(value)


def _with_an_arm(protocol: Protocol, component: str | None) -> str | None:
    """Point to the comparison of arms, if a first arm or a stage's has a fixed probability."""
    without_messages = None
    for stage in (None, *protocol.stages):
        keys_by_arm = {
            arm: protocol.keys_for(pathway, component)
            for pathway in protocol.pathways
            if (arm := dict(pathway.stages).get(stage) if stage else pathway.arm)
            and len(pathway.stages) == bool(stage)
            and protocol.exists_in(pathway.arm, component)
            and (not stage or protocol.keys_for(pathway.arm, component).learns_sending)
        }
        if not any(keys.learns_sending for keys in keys_by_arm.values()):
            continue
        probabilities = {
            arm: keys.fixed_probability
            for arm, keys in keys_by_arm.items()
            if keys.allocator == "fixed"
        }
        option = f"--stage {stage}" if stage else "--arms"
        where = f"The results have it, and so does rebandit analyze {option}."
        if fixed := [f"{arm} ({share(given)})" for arm, given in probabilities.items() if given]:
            return (
                f"This trial randomised people to a fixed probability, in {plain(fixed)}. Prefer "
                "the comparison of the arms, which counts delayed effects, habituation and changed "
                f"states too. {where}"
            )
        if probabilities and not without_messages:
            without_messages = (
                f"This trial randomised people to no messages, in {plain(list(probabilities))}. "
                "The comparison of the arms tells whether messages helped at all, but not whether "
                f"learning did. {where}"
            )
    return without_messages
