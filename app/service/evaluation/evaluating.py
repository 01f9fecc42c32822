"""Answer both questions about one model's learning, from one snapshot of its study."""

from collections.abc import Callable

from threadpoolctl import threadpool_limits

from app import __version__
from app.postgres.engines import snapshot
from app.service.evaluation.against_fixed import FixedComparison
from app.service.evaluation.answers import EvaluationResult, NewEvaluation
from app.service.evaluation.personalisation import resampling_tests, untested
from app.service.evaluation.reading import TrialReader
from app.service.participants.catching_up import catch_up
from app.service.runtime import Runtime
from app.store import participants
from app.trial.assignment.caps import CAPS

# The reruns hold every decision in memory, and for each person a matrix of the model's size.
MOST_DECISIONS = 250_000
_MOST_MATRIX_ENTRIES = 25_000_000

OnProgress = Callable[[str, int, int], None]  # what is counted, how many are done, and of how many
READING = "Decisions"
RERUNNING = "Reruns"


def evaluate(
    runtime: Runtime, study_id: str, asked: NewEvaluation, workers: int, on_progress: OnProgress
) -> EvaluationResult:
    """Compare learning with the fixed probability and, unless the trial is too large, rerun it."""
    catch_up(runtime, study_id)  # or a point that a stop has just cancelled could still stand
    people = []
    with snapshot(runtime.jobs) as db:
        reader = TrialReader(runtime, db, study_id, asked.component)
        why_no_reruns = _why_no_reruns(reader, participants.count(db, study_id), asked)
        comparison = FixedComparison(reader, asked.probability)
        decisions_read = 0
        for decided in reader.people():
            comparison.add(decided)
            if not why_no_reruns:
                people.append(decided)
            decisions_read += len(decided)
            on_progress(READING, decisions_read, reader.totals.decisions)

    if why_no_reruns:
        personalisation = untested(why_no_reruns)
    else:
        with threadpool_limits(1):
            personalisation = resampling_tests(
                reader.record(people), asked, workers, lambda *done: on_progress(RERUNNING, *done)
            )
    capped = sum(point.unavailable_reason in CAPS for decided in people for point in decided)
    if capped and personalisation.tests:
        personalisation.notes.append(
            f"A limit on messages made {capped:,} points unavailable. The reruns keep just those "
            "unavailable, and do not apply the limit to their own messages."
        )
    return EvaluationResult(
        against_fixed=comparison.answer(),
        personalisation=personalisation,
        policy_version=len(reader.updates),
        software_version=__version__,
    )


def _why_no_reruns(reader: TrialReader, enrolled: int, asked: NewEvaluation) -> str | None:
    """Say why the trial will not be rerun, before any of it is held in memory."""
    if not asked.reruns:
        return "No reruns were asked for."
    decisions = reader.totals.decisions
    most_people = _MOST_MATRIX_ENTRIES // reader.study.learners[reader.component].model.width ** 2
    if decisions > MOST_DECISIONS or enrolled > most_people:
        return (
            f"This trial is too large to rerun. It has {decisions:,} decisions and {enrolled:,} "
            f"participants, and the most for this model are {MOST_DECISIONS:,} and "
            f"{most_people:,}. The console's page Learning shows how much people differ, and "
            "`rebandit analyze --moderators` tests whether a state changes the effect."
        )
    return None
