"""The second question: did the learner personalise, or would chance have done the same?

It is the resampling test of Ghosh et al. (2024), with everyone rerun together, since they are
learned from together.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from statistics import median

from app.service.evaluation.answers import NewEvaluation, Personalisation, ResamplingTest
from app.service.evaluation.contrasts import BETWEEN_PEOPLE, Contrast
from app.service.evaluation.record import Record
from app.service.evaluation.rerunning import Replay, Rerunner
from app.service.evaluation.workers import scores_of
from app.trial.wording import rounded

_LEVEL = 0.05
_ROUNDING = 1e-12  # scores so near each other are equal
_NOTABLE_GAP = 0.001  # between probabilities; a fit's own inaccuracy stays below it
_HARDLY_ANY = 0.01  # as a mean difference in the probability
_POINTS_IN_ALL_WORKERS = 2_000_000  # each worker holds the whole record
_SCORE = (
    "Each decision is compared with the one that the same policy would have made there for the "
    "average person, or with the state at its average. The score is the mean distance between "
    "their estimates of a message's effect, from which the probabilities follow. A rerun runs the "
    "learner again for everyone, with fresh draws, in a world without the difference in question."
)
_HELD_FIXED = (
    "The reruns hold fixed who took part and when, each point's states and availability, which "
    "rewards were missing or late, what the model does not explain of each reward, the amendments, "
    "and when updates ran. Probabilities, messages, dosages and all that is learned are made anew."
)
_HOW_TO_READ = (
    "A small p shows that the learner responded to a real difference, and not that this helped "
    "anyone. A large p does not show that there is no difference. No p allows for there being "
    "several tests."
)


def untested(why_not: str) -> Personalisation:
    """Return the answer that no test was made, for this reason."""
    return Personalisation(tests=[], why_not=why_not, replay_gap=None, warnings=[], notes=[])


def resampling_tests(
    record: Record, asked: NewEvaluation, workers: int, on_rerun: Callable[[int, int], None]
) -> Personalisation:
    """Test each way in which the model can personalise.

    `on_rerun` is told how many reruns are done, and how many there are.
    """
    if not any(point.policy_version for point in record.points):
        return untested("No decision has been made by a policy that has learned anything yet.")
    if not any(point.reward and point.reward.first_version for point in record.points):
        return untested("The rewards that were learned from are all retracted or excluded.")
    rerunner = Rerunner(record)
    if not rerunner.contrasts:
        return untested(
            "There is nothing to personalise by: the model has no differences between people to "
            "learn, and no state of its advantage has varied."
        )
    replay = rerunner.replay()
    if not replay.learned_points:
        return untested("The model has given no probability yet, as in a warm-up.")

    scores: dict[Contrast, list[float]] = {contrast: [] for contrast in replay.scores}
    reruns = [(each, asked.seed, number) for each in scores for number in range(asked.reruns)]
    workers = max(min(workers, len(reruns), _POINTS_IN_ALL_WORKERS // len(record.points)), 1)
    with closing(scores_of(record, rerunner, reruns, workers)) as results:
        for done, (rerun, score) in enumerate(zip(reruns, results, strict=True), start=1):
            scores[rerun[0]].append(score)
            on_rerun(done, len(reruns))
    smallest_p = rounded(1 / (1 + asked.reruns), 2)
    floor = f"With this number of reruns ({asked.reruns:,}), p cannot be below {smallest_p}."
    notes = [floor, _SCORE, _HELD_FIXED, _HOW_TO_READ]
    if BETWEEN_PEOPLE not in scores:
        notes.append("There is no test between people, since one model serves everyone.")
    return Personalisation(
        tests=[_test(each, replay, scores[each]) for each in scores],
        why_not=None,
        replay_gap=replay.mean_gap,
        warnings=_warnings(replay, asked.reruns),
        notes=notes,
    )


def _test(contrast: Contrast, replay: Replay, in_reruns: Sequence[float]) -> ResamplingTest:
    """Compare the real trial's score with those of its reruns."""
    observed = replay.scores[contrast]
    distance = replay.distances[contrast]
    as_extreme = sum(score >= observed - _ROUNDING for score in in_reruns)
    p_value = (1 + as_extreme) / (1 + len(in_reruns))
    differed = f"with {contrast.state}" if contrast.state else "between people"
    world = f"{contrast.state} does not change the effect" if contrast.state else "all are alike"
    floor = "" if as_extreme else ", the smallest that these reruns can give"
    verdict = "Chance could have done the same."
    if p_value <= _LEVEL:
        verdict = "That is more than chance explains."
        if distance < _HARDLY_ANY:
            verdict += " But it hardly changed who got a message, or when."
    return ResamplingTest(
        between="states" if contrast.state else "people",
        state=contrast.state,
        probability_difference=distance,
        score=observed,
        in_reruns=list(in_reruns),
        as_extreme=as_extreme,
        p_value=p_value,
        conclusion=f"The learner's estimate of a message's effect differed {differed} by "
        f"{rounded(observed, 2)} on average, and its probabilities by {100 * distance:.1f} "
        f"percentage points. In reruns where {world}, the estimate typically differed by "
        f"{rounded(median(in_reruns), 2)}, and in {as_extreme:,} of {len(in_reruns):,} by as much "
        f"as here (p = {rounded(p_value, 2)}{floor}). {verdict}",
    )


def _warnings(replay: Replay, reruns: int) -> list[str]:
    """Return the signs that the tests may mislead."""
    warnings = []
    if 1 / (1 + reruns) > _LEVEL:
        warnings.append(f"With fewer than 19 reruns, p cannot be as small as {_LEVEL}.")
    if replay.mean_gap > _NOTABLE_GAP:
        warnings.append(
            "Run on the real messages, the learner gives probabilities that lie "
            f"{100 * replay.mean_gap:.1f} percentage points from the recorded ones, on average. "
            "That happens if the real one learned from people who are now excluded or erased, or "
            "from rewards that were corrected later. The tests are of what it learns without those."
        )
    return warnings
