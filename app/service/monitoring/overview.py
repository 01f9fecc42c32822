"""How a study is doing, for its staff."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.learning import jobs, policies
from app.store.learning.policies import Policy
from app.store.monitoring import summaries
from app.store.monitoring.summaries import Rows
from app.store.participants import Participant
from app.trial.changes import StudyStatus
from app.trial.nights import next_update

_DAYS_BACK = 7


class Overview(NamedTuple):
    now: datetime
    status: StudyStatus
    enrolment: dict[str, int]
    days: Rows  # today first
    policy: Policy | None
    next_update: datetime
    incident_counts: dict[str, int]
    incidents: Rows
    lasting_red: list[str]


class Story(NamedTuple):
    participant: Participant
    phase: str
    points: Rows  # the latest first
    actions: Rows


def overview(runtime: Runtime, study: Study) -> Overview:
    protocol = study.protocol
    with runtime.requests.connect() as db:
        now = runtime.study_time(db, study)
        given = _on(now, study)
        return Overview(
            now,
            studies.get(db, study.id).status,
            summaries.enrolment(db, **given),
            summaries.by_date(db, **given, back=_DAYS_BACK),
            policies.find(db, study.id),
            next_update(protocol, study.starts_at, jobs.last_night(db, study.id, "succeeded")),
            summaries.incident_counts(db, study.id),
            summaries.incident_list(db, study.id, resolved=False, skip=0, limit=5),
            summaries.lasting_red(db, study.id),
        )


def roster(runtime: Runtime, study: Study, search: str, after: str, limit: int) -> Rows:
    with runtime.requests.connect() as db:
        given = _on(runtime.study_time(db, study), study)
        return summaries.roster(db, **given, search=search, after=after, limit=limit)


def story(runtime: Runtime, study: Study, participant_id: str, before: int, limit: int) -> Story:
    participant = get_participant(runtime, study, participant_id)
    with runtime.requests.connect() as db:
        points = summaries.timeline(
            db, study=study.id, participant=participant_id, before=before, limit=limit
        )
        given = _on(runtime.study_time(db, study), study)
        phase = summaries.phase(db, **given, participant=participant_id)
        return Story(participant, phase, points, summaries.actions_on(db, study.id, participant_id))


def incident_list(runtime: Runtime, study: Study, resolved: bool, skip: int, limit: int) -> Rows:
    with runtime.requests.connect() as db:
        return summaries.incident_list(db, study.id, resolved, skip, limit)


def latest_jobs(runtime: Runtime, study: Study, skip: int, limit: int) -> Rows:
    with runtime.requests.connect() as db:
        return summaries.latest_jobs(db, study.id, skip, limit)


def _on(now: datetime, study: Study) -> dict[str, object]:
    today = now.astimezone(ZoneInfo(study.protocol.timezone)).date()
    return {"study": study.id, "now": now, "today": today, "days": study.protocol.days}
