"""Tell staff of refused requests, once the refusing transaction has rolled back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Literal

from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions.answers import Decision
from app.service.participants.locked import Locked
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store.monitoring import incidents, refusals
from app.store.participants import ParticipantKey
from app.trial.errors import Conflict, Invalid, NotFound, Refusal
from app.trial.records.refusal_causes import LIKELY_CAUSES, REPEATS, WITHIN


class Disagreement(Conflict):
    """What was sent differs from what is stored. An incident of the same name keeps it."""

    def __init__(
        self,
        code: Literal["conflicting_report", "conflicting_reward"],
        detail: str,
        refused: Mapping[str, object],
        decision: Decision | None = None,  # the point's stored answer
    ) -> None:
        super().__init__(code, detail)
        self.refused, self.decision = refused, decision


@contextmanager
def noticing_refusals(runtime: Runtime, sender: Sender, **context: object) -> Iterator[None]:
    """`context` is kept with a conflicting report."""
    try:
        yield
    except (Conflict, Invalid) as refusal:  # neither is raised before the sender is admitted
        _notice(runtime, sender.claimed, refusal, context)
        raise


def notice_bad_input(runtime: Runtime, sender: Sender, refusal: Invalid) -> None:
    """For a request that is too malformed to reach its use case."""
    with runtime.decisions.connect() as db:
        key, _ = sender.admit(runtime, db)
        runtime.study_in(db, key.study_id)
    with suppress(NotFound):
        _notice(runtime, key, refusal, {})


def _notice(
    runtime: Runtime, key: ParticipantKey, refusal: Refusal, context: Mapping[str, object]
) -> None:
    if not (isinstance(refusal, Disagreement) or refusal.code in ("wrong_clock", *LIKELY_CAUSES)):
        return
    with runtime.decisions.begin() as db:
        participant = lock(runtime, db, key)  # or an erasure could miss what we keep
        if participant.settings.erased or participant.standing.study.status == "closed":
            return
        if isinstance(refusal, Disagreement):
            refused = {**refusal.refused, **context}
            what = refusal.code.removeprefix("conflicting_")
            detail = f"a {what} for point {refused['index']} was refused: {refusal.detail}"
            incidents.record(db, key.study_id, refusal.code, detail, key.participant_id, refused)
        elif participant.settings.status == "withdrawn":
            return
        elif refusal.code == "wrong_clock":
            incidents.record(db, key.study_id, refusal.code, refusal.detail, key.participant_id)
        else:
            _count(db, participant, refusal)


def _count(db: Connection, participant: Locked, refusal: Refusal) -> None:
    times = refusals.add(db, participant.key, participant.now, REPEATS)
    if len(times) == REPEATS and participant.now - times[-1] <= WITHIN:
        study_id, who = participant.key
        detail = f"requests keep getting {refusal.code}; probably {LIKELY_CAUSES[refusal.code]}"
        evidence = {"code": refusal.code, "detail": refusal.detail}
        incidents.record(db, study_id, "repeated_refusals", detail, who, evidence)
