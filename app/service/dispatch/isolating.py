"""Keep one participant's failure from holding up the others."""

import logging
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import TypeVar

from sqlalchemy import Connection

from app.postgres.errors import describe
from app.service.runtime import Runtime
from app.store import studies
from app.store.dispatch import wakeups
from app.store.monitoring import incidents
from app.store.participants import ParticipantKey

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_TRIES = 2  # a transaction that an emergency stop has pushed aside is nobody's fault
_WAIT = timedelta(minutes=2)

PutOff = Callable[[Connection, ParticipantKey, datetime, timedelta], None]


def isolated(
    runtime: Runtime, key: ParticipantKey, transaction: Callable[[], _Result], put_off: PutOff
) -> _Result | None:
    """Return the transaction's result. If it keeps failing, put it off and raise an incident.

    If the database takes nothing at all, that failure is raised.
    """
    for _ in range(_TRIES):
        try:
            return transaction()
        except Exception as error:
            cause = type(error).__name__
            logger.error(
                "study %r: cannot dispatch for a participant: %s", key.study_id, describe(error)
            )
    with runtime.requests.begin() as db:
        if wakeups.claim(db, key):
            put_off(db, key, runtime.now_in(studies.get(db, key.study_id)), _WAIT)
            detail = f"the service failed with {cause} for a participant, and keeps trying"
            evidence = {"participant_id": key.participant_id}
            incidents.record(db, key.study_id, "dispatch_failed", detail, evidence=evidence)
    return None
