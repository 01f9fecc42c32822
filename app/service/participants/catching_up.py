"""Carry a change to a study through to everyone's points that were decided ahead."""

import math
import time

from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.decisions import plans
from app.store.participants import ParticipantKey

# So long may the answer to a change wait. The scheduler does what is left of a large study.
BRIEFLY = 3.0


def catch_up(runtime: Runtime, study_id: str, seconds: float = math.inf) -> None:
    until = time.monotonic() + seconds
    for who in runtime.read(plans.participants_behind, study_id):
        if time.monotonic() > until:
            return
        with runtime.requests.begin() as db:
            lock(runtime, db, ParticipantKey(study_id, who))  # locking them is what does it


def studies_behind(runtime: Runtime) -> list[str]:
    return runtime.read(plans.studies_behind)
