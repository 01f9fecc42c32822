"""Read participants."""

from datetime import datetime

from sqlalchemy import Connection

from app.postgres.paging import Page, PageRequest
from app.service.participants import answers
from app.service.participants.answers import DescribedParticipant, ParticipantStatus
from app.service.participants.design import design_of
from app.service.runtime import Runtime, Study
from app.store import attributes, participants, studies
from app.store.audit.staff_actions import Actor
from app.store.decisions import surroundings, traces
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import NotFound
from app.trial.protocol.declaring import MOST_DAYS_AHEAD


def not_enrolled(participant_id: str) -> NotFound:
    return NotFound("participant_not_found", f"{participant_id!r} is not enrolled")


def get_participant(runtime: Runtime, study: Study, participant_id: str) -> Participant:
    with runtime.requests.connect() as db:
        return read_participant(
            db, ParticipantKey(study.id, participant_id), runtime.study_time(db, study)
        )


def describe_participant(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str
) -> DescribedParticipant:
    """With their attributes."""
    found = get_participant(runtime, study, participant_id)
    values = runtime.read(attributes.latest, ParticipantKey(study.id, participant_id))
    return DescribedParticipant.shown_to(actor, found, attributes=values)


def read_participant(db: Connection, key: ParticipantKey, now: datetime) -> Participant:
    found = participants.find(db, key)
    if found is None:
        raise not_enrolled(key.participant_id)
    return found.as_of(now)


def get_status(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str
) -> ParticipantStatus:
    """Where a participant stands, for an app that has lost track."""
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        now = runtime.study_time(db, study)
        participant = read_participant(db, key, now)
        last = traces.last_reported(db, key)
        schedule = study.rules.schedule
        today = participant.calendar(schedule).day_at(now)
        coming = schedule.on_days(today, today + MOST_DAYS_AHEAD + 1)
        return ParticipantStatus.shown_to(
            actor,
            participant,
            day=today,
            now=now,
            design=design_of(study.protocol),
            cancelled=surroundings.cancelled(db, key, coming),
            days=study.protocol.days,
            last_recorded_index=max(last.values(), default=None),
            last_recorded_by_component={name: at for name, at in last.items() if name},
            study_status=studies.get(db, study.id).status,
        )


def list_participants(
    runtime: Runtime, actor: Actor, study: Study, request: PageRequest
) -> Page[answers.Participant]:
    with runtime.requests.connect() as db:
        now, found = runtime.study_time(db, study), participants.page(db, study.id, request)
    return found.map(lambda row: answers.Participant.shown_to(actor, Participant(**row).as_of(now)))
