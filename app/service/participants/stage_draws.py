"""Draw stages: on request, and for everyone whose day has come though their phone is silent."""

from datetime import timedelta

from app.service.participants.answers import Participant
from app.service.participants.locking import lock
from app.service.participants.lookups import read_participant
from app.service.participants.stages import settle_stage, why_not_drawn
from app.service.runtime import Runtime, Study
from app.store import allocations, participants, studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.assignment.qualifying import NOT_QUALIFIED, has_begun_for
from app.trial.errors import Conflict, NotFound


def ask_for_stage(
    runtime: Runtime, actor: Actor, study: Study, participant_id: str, name: str, reason: str | None
) -> Participant:
    """Draw a participant's arm in a stage that has no day, and return them. A repeat draws nothing.

    Someone who does not qualify can be asked for again later. Blinded staff get the same answer
    and the same entry in the log whatever comes of it, since who qualifies can tell the arm.
    """
    stage = study.protocol.stages.get(name)
    if stage is None:
        raise NotFound("stage_not_found", f"the protocol has no stage {name!r}")
    with runtime.requests.begin() as db:
        participant = lock(runtime, db, ParticipantKey(study.id, participant_id))
        was_drawn = False
        if actor.is_blinded or name not in (participant.row.stages or {}):
            participant.settings.check_not_erased()
            participant.check_taking_records()
        if name not in (participant.row.stages or {}):
            if stage.day:
                raise Conflict("too_early", f"the stage is drawn by itself, on day {stage.day}")
            cause = why_not_drawn(db, participant, name)
            if cause and not actor.is_blinded:
                raise Conflict("not_qualified", f"they do not qualify: {NOT_QUALIFIED[cause]}")
            if was_drawn := cause is None:
                settle_stage(runtime, db, participant, name, cause=None)
        if was_drawn or actor.is_blinded:
            details = {"stage": name}
            staff_actions.log(db, actor, "ask_for_stage", *participant.key, reason, None, details)
        row = read_participant(db, study, participant_id, participant.now)
    return Participant.shown_to(actor, row)


def draw_due_stages(runtime: Runtime, study: Study) -> None:
    """Settle each stage for everyone whose day for it has begun, the earliest first."""
    stage_days = {name: stage.day for name, stage in study.protocol.stages.items() if stage.day}
    if not stage_days:
        return
    due = []
    with runtime.requests.connect() as db:
        stored = studies.get(db, study.id)
        now = runtime.now_in(stored)
        for name, day in stage_days.items() if stored.status != "closed" else ():
            started_by = now.date() + timedelta(days=2 - day)  # the east is up to a date ahead
            for participant in participants.awaiting_stage(db, study.id, name, started_by):
                calendar = participant.calendar(study.protocol.schedule)
                if has_begun_for(day, calendar, participant.enrolled_at, now):
                    due.append((calendar.start_of(day), participant.id))
    for _, participant_id in sorted(due):
        with runtime.requests.begin() as db:
            lock(runtime, db, ParticipantKey(study.id, participant_id))  # locking settles them


def studies_with_stages(runtime: Runtime) -> list[str]:
    """Return the ids of the studies in which a stage may fall due."""
    return runtime.read(allocations.studies_with_stages)
