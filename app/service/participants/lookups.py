"""Read participants."""

from datetime import datetime

from sqlalchemy import Connection

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.participants import answers
from app.service.participants.answers import DescribedParticipant, ParticipantStatus
from app.service.participants.design import design_of
from app.service.runtime import Runtime, Study
from app.store import attributes, participants, studies
from app.store.audit.staff_actions import Actor
from app.store.decisions import plans, traces
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import NotFound


def not_enrolled(participant_id: str) -> NotFound:
    """Return the refusal for an unknown participant."""
    return NotFound("participant_not_found", f"{participant_id!r} is not enrolled")


def get_participant(runtime: Runtime, study: Study, participant_id: str) -> Participant:
    """Return the participant as they stand now, or refuse the request if they are not enrolled."""
    with runtime.requests.connect() as db:
        return read_participant(db, study, participant_id, runtime.study_time(db, study))


def describe_participant(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str
) -> DescribedParticipant:
    """Return the participant with their attributes, as this actor may see them."""
    participant = get_participant(runtime, study, participant_id)
    values = runtime.read(attributes.latest, ParticipantKey(study.id, participant_id))
    return DescribedParticipant.shown_to(actor, participant, attributes=values)


def read_participant(
    db: Connection, study: Study, participant_id: str, now: datetime
) -> Participant:
    """Return the participant as of `now`, when a pause may have run out; refuse an unknown id."""
    participant = participants.find(db, ParticipantKey(study.id, participant_id))
    if participant is None:
        raise not_enrolled(participant_id)
    return participant.as_of(now, study.rules.schedule.day_starts_at)


def get_status(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str
) -> ParticipantStatus:
    """Return where a participant stands, for an app that has lost track."""
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        now = runtime.study_time(db, study)
        participant = read_participant(db, study, participant_id, now)
        last_reported = traces.last_reported(db, key)
        schedule = study.rules.schedule
        today = participant.calendar(schedule).day_at(now)
        in_force = study.in_force(
            studies.get(db, study.id).settings, participant, participant.pathway
        )
        planned = plans.in_force(db, key, schedule.on_days(today, today).start)
        cancelled = [
            index
            for index, point in planned.items()
            if point.plan.is_cancelled or in_force.holds_back(point, now)
        ]
        return ParticipantStatus.shown_to(
            actor,
            participant,
            participant_id=participant_id,
            day=today,
            now=now,
            design=design_of(study.protocol),
            cancelled=blinding.cancelled_points(actor, cancelled),
            days=study.protocol.days,
            last_recorded_index=max(last_reported.values(), default=None),
            last_recorded_by_component={
                name: index for name, index in last_reported.items() if name
            },
            study_status=in_force.study.status,
        )


def list_participants(
    runtime: Runtime, actor: Actor, study: Study, request: PageRequest
) -> Page[answers.Participant]:
    """Return a page of the study's participants as they stand now, as this actor may see them."""
    with runtime.requests.connect() as db:
        now = runtime.study_time(db, study)
        rows = participants.page(db, study.id, request)
    day_starts_at = study.rules.schedule.day_starts_at
    people = rows.map(lambda row: Participant(**row).as_of(now, day_starts_at))
    return people.map(lambda participant: answers.Participant.shown_to(actor, participant))
