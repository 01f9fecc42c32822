"""Write a study's manuscript from one snapshot."""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from zoneinfo import ZoneInfo

from pydantic import Field
from sqlalchemy import Connection

from app.postgres.engines import snapshot
from app.service.access.blinding import check_unblinded
from app.service.answers import Answer
from app.service.audit.verify.learning import first_use_before_erasure
from app.service.imports.storing import finish_imports
from app.service.manuscript.baseline import Baseline, BaselineCounter
from app.service.manuscript.baseline_files import baseline_csv, baseline_html
from app.service.manuscript.consort import diagram_csv, diagram_of
from app.service.manuscript.consort_svg import consort_svg
from app.service.manuscript.flow import Flow, FlowCounter
from app.service.manuscript.methods import Paragraph, methods_of, methods_text
from app.service.manuscript.methods_learning import priors_csv
from app.service.manuscript.options import FlowOptions, ManuscriptOptions
from app.service.manuscript.people import People, check_file_is_used, read_people
from app.service.manuscript.prose import counted
from app.service.manuscript.record import Amendment, TrialRecord
from app.service.participants.catching_up import catch_up
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.store import manuscript, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.trial.protocol.protocol import Protocol

_RELEASES_WITH_CORRECTIONS = ("0.1.", "0.2.", "0.3.")


class Manuscript(Answer):
    """The flow of participants, their baseline, and the methods; and all three as files."""

    flow: Flow
    baseline: Baseline
    methods: list[Paragraph]
    notes: list[str] = Field(description="What the authors should check. No file has these.")
    files: dict[str, str] = Field(description="Each file's text, by its name.")


def write_manuscript(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    options: ManuscriptOptions,
    people_file: bytes | None,
    reason: str | None,
) -> Manuscript:
    """Return the manuscript as the study stands. It tells the arms apart, so it is logged."""
    check_unblinded(actor)
    check_file_is_used(people_file is not None, options)
    with runtime.limits.exports.slot():
        # As an export does, so that the two agree.
        finish_imports(runtime, study.id)
        draw_due_stages(runtime, study)
        catch_up(runtime, study.id)
        with snapshot(runtime.jobs) as db:
            people = People()
            if people_file is not None:
                people = read_people(people_file, options, manuscript.included_ids(db, study.id))
            written = _manuscript_in(runtime, db, study.id, options, people, anonymous=False)
    with runtime.requests.begin() as db:
        subject = "with a people file" if people_file is not None else None
        staff_actions.log(db, actor, "write_manuscript", study.id, subject, reason)
    return written


def manuscript_files(
    runtime: Runtime, db: Connection, study: Study, *, anonymous: bool, people: People | None = None
) -> dict[str, str]:
    """Return each file's text by its name, from the caller's snapshot. It is not logged.

    `anonymous` leaves out the amendments' dates and reasons. No file names a participant, a member
    of staff, a time zone or the study.
    """
    return _manuscript_in(runtime, db, study.id, FlowOptions(), people or People(), anonymous).files


def _manuscript_in(
    runtime: Runtime,
    db: Connection,
    study_id: str,
    options: FlowOptions,
    people: People,
    anonymous: bool,
) -> Manuscript:
    """Read the record, and write the three parts from it."""
    stored = studies.get(db, study_id)
    study = runtime.study_in(db, study_id)  # the caller's may be older than the snapshot
    changes = staff_actions.changes_to(db, study_id, None)
    amending = [change for change in changes if change.action == "amend_protocol"]
    positions = [change.number for change in amending]
    versions = [
        runtime.study_in(db, study_id, version).protocol for version in range(1, len(amending) + 2)
    ]
    closed_at = stored.status_since if stored.status == "closed" else None
    flows = FlowCounter(study.protocol, closed_at, options, people)
    baselines = BaselineCounter(
        study.protocol, lambda position: versions[bisect_right(positions, position)], people
    )
    enrolled_under = Counter[int]()  # by the number of amendments made by then
    for course in manuscript.courses(db, study_id):
        flows.add(course)
        baselines.add(course)
        if not course.always_excluded:
            enrolled_under[bisect_right(positions, course.log_position)] += 1

    published = manuscript.updates_by_release(db, study_id)
    updates = Counter[str | None]()
    for row in published:
        updates[study.learner_stored_as(row.learner).component] += row.updates
    rewards = manuscript.rewards_by_point(db, study_id)
    is_binary: dict[str | None, bool] = {}
    for point in rewards:
        component = study.protocol.schedule.point(point.point).component
        is_binary[component] = is_binary.get(component, True) and point.are_zero_or_one
    record = TrialRecord(
        protocol=versions[min(enrolled_under, default=len(amending))],
        amendments=list(_amendments(versions, amending, enrolled_under, anonymous)),
        flow=flows.flow(),
        decisions=manuscript.decisions_by_release(db, study_id),
        updates=updates,
        update_releases=list(dict.fromkeys(row.release for row in published)),
        pauses=sum(change.action == "pause_study" for change in changes),
        losses=sum("lost_until" in (change.after or {}) for change in changes),
        is_rehearsal=study.simulated,
        binary=[component for component, binary in is_binary.items() if binary],
        import_windows=_import_windows(db, study),
        corrected_rewards=sum(point.corrected for point in rewards),
        excluded_after_use=manuscript.excluded_after_use(db, study_id),
        erased_after_use=_erased_after_use(db, study),
        restarts=sum(row.restarts for row in published),
    )
    return _written(record, baselines.baseline(), people)


def _import_windows(db: Connection, study: Study) -> dict[str | None, set[int]]:
    """Return, by component, the minutes over which the imports of its rewards were summed."""
    windows = defaultdict(set)
    for entry in staff_actions.entries_named(db, study.id, "import_outcomes"):
        options = entry.details or {}
        if not options["outcome"]:
            component = options["component"] or study.protocol.learning_component
            windows[component].add(options["minutes"])
    return dict(windows)


def _erased_after_use(db: Connection, study: Study) -> int:
    """Count the erased participants whom some policy had learned from."""
    return sum(
        any(first_use_before_erasure(erasure, own.key.learner) for own in study.learners.values())
        for erasure in staff_actions.entries_named(db, study.id, "erase")
    )


def _amendments(
    versions: list[Protocol], amending: list[Entry], enrolled_under: Counter[int], anonymous: bool
) -> Iterator[Amendment]:
    """Yield the amendments that were made once someone was enrolled. Earlier ones are design."""
    enrolled = 0
    for earlier, entry in enumerate(amending):
        enrolled += enrolled_under[earlier]
        before, after = versions[earlier : earlier + 2]
        moment = entry.changed_at or entry.recorded_at
        made_on = None if anonymous else moment.astimezone(ZoneInfo(before.timezone)).date()
        if enrolled:
            yield Amendment(before, after, enrolled, made_on, None if anonymous else entry.reason)


def _written(record: TrialRecord, baseline: Baseline, people: People) -> Manuscript:
    """Write the methods, the notes and the files."""
    diagram = diagram_of(record.flow, record.is_rehearsal)
    methods = methods_of(record)
    files = {
        "consort.svg": consort_svg(diagram),
        "consort.csv": diagram_csv(diagram, record.flow),
        "baseline.html": baseline_html(baseline),
        "baseline.csv": baseline_csv(baseline),
        "methods.txt": methods_text(methods),
    }
    if priors := priors_csv(record):
        files["priors.csv"] = priors
    notes = [*people.warnings, *_notes(record, baseline)]
    return Manuscript(
        flow=record.flow, baseline=baseline, methods=methods, notes=notes, files=files
    )


def _notes(record: TrialRecord, baseline: Baseline) -> Iterator[str]:
    """Yield what the authors should check or add, since the record cannot say it."""
    flow = record.flow
    if following := sum(arm.in_follow_up for arm in flow.arms):
        yield f"The counts are not final: {counted(following, 'participant')} still in follow-up."
    if flow.screened is None:
        yield "The diagram begins at enrolment, since the service does not know who was screened."
    if not flow.has_primary_outcome:
        yield "No primary outcome was given, so the diagram counts as analysed those with a reward."
    if not baseline.rows:
        yield "The baseline table is empty. Add columns from a people file."
    if record.amendments or any(arm.reasons for arm in flow.arms):
        yield "Reasons are quoted as staff typed them. Check that they identify nobody."
    if any(made.release.startswith(_RELEASES_WITH_CORRECTIONS) for made in record.decisions):
        yield (
            "Release 0.3.0 or an earlier one made some decisions. The methods describe today's "
            "rules, so check the release notes for those that it broke."
        )
    yield (
        "Add to the methods what the service cannot know: eligibility, consent, what the reward "
        "measures, the primary outcome, the sample size, the statistical analysis, who was "
        "blinded, and who knew the seed."
    )
