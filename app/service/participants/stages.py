"""Settle a locked participant's stages: find whether they qualify, and draw their arm.

Locking a participant settles each stage whose day has begun, before anything else is done for them.
So who qualifies follows from what was known as that day began, however late the draw is made.
"""

from dataclasses import replace

from sqlalchemy import Connection

from app.service.participants.allocation import Seating
from app.service.participants.locked import LockedParticipant
from app.service.participants.plans import Plans
from app.service.runtime import Runtime
from app.store import allocations, attributes, participants
from app.store.allocations import Allocation
from app.store.decisions import further_history
from app.trial.assignment.arms import drawn_basis, stage_stratum_values
from app.trial.assignment.qualifying import Known, day_of_draw, has_begun_for, why_not_qualified


def settle_due_stages(
    runtime: Runtime, db: Connection, participant: LockedParticipant, asked_day: int = 0
) -> LockedParticipant:
    """Settle each stage whose day has begun, and return the participant as they then are.

    `asked_day` is the day of a point that their phone names. By its clock, that day has begun.
    """
    if participant.settings.erased or participant.row.study.status == "closed":
        return participant
    for name, day in awaited_days(participant).items():
        if day <= asked_day or _has_begun(db, participant, day):
            cause = why_not_drawn(db, participant, name)
            participant = settle_stage(runtime, db, participant, name, cause)
    return participant


def why_not_drawn(db: Connection, participant: LockedParticipant, name: str) -> str | None:
    """Return why the participant does not qualify for the stage now, or None if they do."""
    protocol = participant.study.protocol
    stage = protocol.stages[name]
    known = Known(participant.row.attributes or {})
    if stage.when.keys() - protocol.attributes.keys():
        key = participant.key
        states, rewards = further_history.states_and_rewards(db, key)
        reports = further_history.last_reports(db, key, most=None)
        known = known._replace(reports=reports, states=states, rewards=rewards)
    day = day_of_draw(stage, participant.calendar, participant.now)
    return why_not_qualified(protocol, stage, participant.row.arm, participant.in_force, day, known)


def settle_stage(
    runtime: Runtime, db: Connection, participant: LockedParticipant, name: str, cause: str | None
) -> LockedParticipant:
    """Draw the participant's arm in a stage or, given a `cause`, record that they do not qualify.

    Their points decided ahead are reviewed. The result is the participant as they then are.
    """
    study = participant.study
    row = participant.row
    seating = Seating(db, study, row.log_position, name)
    allocation = Allocation(
        **participant.key._asdict(),
        stage=name,
        basis="not_qualified",
        cause=cause,
        period=seating.series.period,
        day=day_of_draw(study.protocol.stages[name], participant.calendar, participant.now),
        allocated_at=participant.now,
        log_position=row.log_position,
    )
    if cause is None:
        at_enrolment = attributes.of_version(db, participant.key, 1)
        values = stage_stratum_values(study.protocol, row.arm, at_enrolment)
        seat = seating.next_seat(values, row.settings.excluded)
        allocation = replace(allocation, basis=drawn_basis(row.settings.excluded), **seat._asdict())
    stages = allocations.add_stage(db, study.seed, allocation)
    participant = participant._replace(row=row._replace(stages=stages))
    if cause is None and row.plans_reviewed is not None:
        plans = Plans(runtime, db, participant)
        plans.review()
        plans.save()
    return participant


def awaited_days(participant: LockedParticipant) -> dict[str, int]:
    """Return the day of each stage that has one, and is not yet settled for the participant."""
    stages = participant.study.protocol.stages
    settled = participant.row.stages or {}
    return {name: stage.day for name, stage in stages.items() if stage.day and name not in settled}


def _has_begun(db: Connection, participant: LockedParticipant, stage_day: int) -> bool:
    """Whether the stage's day has begun for the participant, by their time zone on record."""
    calendar = participant.calendar
    if calendar.day_at(participant.now) < stage_day:  # as nearly always, which saves the query
        return False
    enrolled = participants.find(db, participant.key)
    assert enrolled, "they are locked"
    return has_begun_for(stage_day, calendar, enrolled.enrolled_at, participant.now)
