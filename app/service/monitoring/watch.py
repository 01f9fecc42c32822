"""Run a study's checks at intervals, and open and end their incidents."""

from datetime import timedelta
from itertools import islice

from app.service.monitoring.checks import MONITORS, Check, Thresholds
from app.service.monitoring.counts import count_ahead
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.monitoring import incidents, study_settings
from app.store.monitoring.count_scope import CountScope

_INTERVAL = timedelta(minutes=15)
_NEW_PER_CHECK = 500  # the most new incidents of each kind; the rest follow next time


def studies_to_check(runtime: Runtime) -> list[str]:
    """Return the ids of the live studies whose monitors are due.

    A simulated study is checked when its clock moves.
    """
    since = runtime.live_time() - _INTERVAL
    return runtime.read(study_settings.live_studies_unchecked_since, since)


def run_monitors(runtime: Runtime, study: Study, only_if_due: bool = False) -> None:
    """Run every monitor on the study, open incidents for new problems, and end those that are over.

    A large study's counts for the console are then made afresh.
    """
    with runtime.jobs.begin() as db:
        settings = study_settings.read(db, study.id, lock=True)  # one check at a time
        now = runtime.study_time(db, study)
        last_checked = settings.checked_at
        if only_if_due and last_checked and now - last_checked < _INTERVAL:
            return
        stored = studies.get(db, study.id)
        study = runtime.study_in(db, study.id, stored.protocol_version)
        # Read first, so that an incident which opens meanwhile is left as it is.
        ongoing = incidents.ongoing(db, study.id, *MONITORS)
        check = Check(runtime, db, study, now, Thresholds.stored(settings.thresholds), ongoing)
        for kind, monitor in MONITORS.items():
            open_incidents = ongoing[kind]
            problems = {} if stored.status == "closed" else monitor(check)
            # A subject is a participant's id, or None for the whole study.
            new_subjects = (subject for subject in problems if subject not in open_incidents)
            for subject in islice(new_subjects, _NEW_PER_CHECK):
                incidents.record(db, study.id, kind, problems[subject], subject)
            ended_ids = [
                incident_id
                for subject, incident_id in open_incidents.items()
                if subject not in problems
            ]
            if ended_ids:
                incidents.end(db, study.id, kind, ended_ids)
            if problems.keys() != open_incidents.keys():  # a later check may depend on this one
                ongoing.update(incidents.ongoing(db, study.id, kind))
        study_settings.change(db, study.id, checked_at=now)
    count_ahead(runtime, CountScope(study.id, study.protocol, now))
