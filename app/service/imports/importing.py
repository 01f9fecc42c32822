"""Import a file's measurements as rewards, or as a further outcome: all of them, or none."""

import logging
from typing import IO

from sqlalchemy import Connection

from app.postgres.errors import DATABASE_FAILURES, describe
from app.service.imports.answers import WHY_LEFT, ImportedOutcomes, ImportedValue, LeftOutProblem
from app.service.imports.measurements import Measurements, measurements_in
from app.service.imports.options import ImportOptions
from app.service.imports.remarks import notes_on, warnings_on
from app.service.imports.storing import VALUES_IN_A_BATCH, holding_imports, store_waiting
from app.service.imports.summing import Summing
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.decisions import imports
from app.store.decisions.imports import Batch
from app.trial.errors import Conflict

logger = logging.getLogger(__name__)

_LOGGED_OPTIONS = {"minutes", "times", "component", "outcome", "complete", "leave_out"}
_DEFAULT_REASON = "a file of outcomes gave another value"


def import_outcomes(
    runtime: Runtime, actor: Actor, study: Study, file: IO[bytes], options: ImportOptions
) -> ImportedOutcomes:
    """Read a seekable file, and store the sum in each point's window, or preview that."""
    with measurements_in(runtime, study, file, options) as measurements:
        return import_measurements(runtime, actor, study, measurements, options)


def import_measurements(
    runtime: Runtime, actor: Actor, study: Study, measurements: Measurements, options: ImportOptions
) -> ImportedOutcomes:
    """Store or preview the sums of measurements that were read under the same options."""
    if options.dry_run:
        with runtime.jobs.connect() as db:
            return _accept(runtime, db, actor, study.id, measurements, options)
    accepted = None
    try:
        with holding_imports(runtime, study.id):
            store_waiting(runtime, study.id)  # this file is compared with all that came before it
            with runtime.jobs.begin() as db:
                answer = _accept(runtime, db, actor, study.id, measurements, options)
            accepted = answer
            store_waiting(runtime, study.id)
    except DATABASE_FAILURES as error:
        if accepted is None:
            raise
        logger.error("study %r: an import is left to finish: %s", study.id, describe(error))
        return accepted.model_copy(update={"finished": False})
    return answer


def _accept(
    runtime: Runtime,
    db: Connection,
    actor: Actor,
    study_id: str,
    measurements: Measurements,
    options: ImportOptions,
) -> ImportedOutcomes:
    """Sum everyone's windows and, unless it is a dry run, queue the values and log the import."""
    stored = studies.get(db, study_id)
    study = runtime.study_in(db, study_id, stored.protocol_version)
    summing = Summing(db, study, runtime.now_in(stored), measurements, options)
    for participant_id, rows in measurements.by_person():
        values = summing.values_of(participant_id, rows)
        if not options.dry_run:
            imports.queue(db, _batches(actor, study_id, values, options))
    summing.problems.check(is_anyone_sound=summing.counts["participants"] > 0)
    answer = _answer(measurements, summing, options)
    if not options.dry_run and (answer.new or answer.corrected):
        latest = studies.lock_log(db, study_id)  # not sooner: it would hold up a pause
        latest.check_open()
        if latest.protocol_version != stored.protocol_version:
            raise Conflict("protocol_changed", "the protocol was amended meanwhile; try again")
        subject = f"{answer.new} new, {answer.corrected} corrected"
        details = options.model_dump(include=_LOGGED_OPTIONS)
        details |= {"sha256": answer.sha256, "rows": answer.rows, "columns": measurements.headings}
        staff_actions.log(
            db, actor, "import_outcomes", study_id, subject, options.reason, details=details
        )
    return answer


def _batches(
    actor: Actor, study_id: str, values: list[ImportedValue], options: ImportOptions
) -> list[Batch]:
    """Split one person's values into the batches in which they will be stored."""
    starts = range(0, len(values), VALUES_IN_A_BATCH)
    return [
        Batch(
            study_id=study_id,
            participant_id=some[0].participant_id,
            outcome=options.outcome,
            indices=[value.index for value in some],
            sums=[value.value for value in some],
            key_id=actor.key_id,
            actor=actor.name,
            reason=options.reason or _DEFAULT_REASON,
        )
        for some in (values[start : start + VALUES_IN_A_BATCH] for start in starts)
    ]


def _answer(
    measurements: Measurements, summing: Summing, options: ImportOptions
) -> ImportedOutcomes:
    """Return what the user is told of the sums."""
    counts = summing.counts
    return ImportedOutcomes(
        dry_run=options.dry_run,
        sha256=measurements.sha256,
        rows=measurements.counts["rows"],
        participants=counts["participants"],
        new=counts["new"],
        corrected=counts["corrected"],
        unchanged=counts["unchanged"],
        left_alone={cause: counts[cause] for cause in WHY_LEFT if counts[cause]},
        values=summing.shown["corrected"] + summing.shown["new"],
        left_out=[
            LeftOutProblem.of(problem._asdict())
            for problem in sorted(summing.problems.named, key=lambda problem: problem.row)
        ],
        warnings=warnings_on(measurements, summing, options),
        notes=notes_on(measurements, summing),
    )
