"""Run a study's checks at intervals, and open and end their incidents."""

from datetime import timedelta
from itertools import islice

from app.service.monitoring.checks import MONITORS, Check, Thresholds
from app.service.monitoring.counts import count_ahead
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.monitoring import incidents, study_settings
from app.store.monitoring.moments import Moment

_INTERVAL = timedelta(minutes=15)
_NEW_PER_CHECK = 500  # of each kind; the rest follow next time


def studies_to_check(runtime: Runtime) -> list[str]:
    """A simulated study is checked when its clock moves."""
    since = runtime.live_time() - _INTERVAL
    return runtime.read(study_settings.live_studies_unchecked_since, since)


def run_monitors(runtime: Runtime, study: Study, only_if_due: bool = False) -> None:
    with runtime.jobs.begin() as db:
        settings = study_settings.read(db, study.id, lock=True)  # one check at a time
        now, last = runtime.study_time(db, study), settings.checked_at
        if only_if_due and last and now - last < _INTERVAL:
            return
        stored = studies.get(db, study.id)
        study = runtime.study_in(db, study.id, stored.protocol_version)
        # Read first, so that an incident which opens meanwhile is left as it is.
        ongoing = incidents.ongoing(db, study.id, *MONITORS, "update_failed")
        check = Check(runtime, db, study, now, Thresholds.stored(settings.thresholds), ongoing)
        for kind, monitor in MONITORS.items():
            known = ongoing[kind]
            found = {} if stored.status == "closed" else monitor(check)
            for who in islice((who for who in found if who not in known), _NEW_PER_CHECK):
                incidents.record(db, study.id, kind, found[who], who)
            if over := [number for who, number in known.items() if who not in found]:
                incidents.end(db, study.id, kind, over)
            if found.keys() != known.keys():  # a later check may depend on this one
                ongoing.update(incidents.ongoing(db, study.id, kind))
        study_settings.change(db, study.id, checked_at=now)
    count_ahead(runtime, Moment(study.id, study.protocol, now))
