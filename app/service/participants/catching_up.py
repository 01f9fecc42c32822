"""Carry a change to a study through to everyone's points that were decided ahead."""

import math
import time

from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.decisions import plans
from app.store.participants import ParticipantKey

# How long the answer to a change may wait. The scheduler does what is left of a large study.
BRIEF_WAIT_SECONDS = 3.0


def catch_up(runtime: Runtime, study_id: str, seconds: float = math.inf) -> None:
    """Review the plans of all who have not yet heeded the study's latest change.

    After `seconds`, the remaining participants are left for later.
    """
    deadline = time.monotonic() + seconds
    for participant_id in runtime.read(plans.participants_behind, study_id):
        if time.monotonic() > deadline:
            return
        with runtime.requests.begin() as db:
            lock(runtime, db, ParticipantKey(study_id, participant_id))  # locking reviews the plans


def studies_behind(runtime: Runtime) -> list[str]:
    """Return the ids of the studies in which someone's plans have not yet heeded a change."""
    return runtime.read(plans.studies_behind)
