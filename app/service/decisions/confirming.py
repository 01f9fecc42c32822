"""A phone reports on a point that was decided ahead, or asks for it. That settles its plan."""

from datetime import datetime

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.service.participants.plans import Plans
from app.service.runtime import Runtime
from app.trial.assignment.planning import Contact
from app.trial.schedule.points import Point


def confirm(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    point: Point,
    at: datetime | None,
    available: bool | None = None,
) -> None:
    """Settle the plan of a point decided ahead that the phone now names, and review the others.

    `at` is the phone's time. `available` is what a first request says; None for a report alone.
    """
    plans = Plans(runtime, db, participant)
    plan = participant.history.plans[point.index].plan
    stop_then = plans.stop_at(at) if at and plan.at is None else None
    plans.confirm(point, Contact(at, available, stop_then))
    plans.save()
