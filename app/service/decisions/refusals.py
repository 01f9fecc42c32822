"""Tell staff of refused requests, once the refusing transaction has rolled back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Literal

from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions.answers import Decision
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import incidents, refusals
from app.store.participants import ParticipantKey
from app.trial.errors import Conflict, Invalid, NotFound, Refusal
from app.trial.records.refusal_causes import LIKELY_CAUSES, REFUSAL_WINDOW, REFUSALS_FOR_AN_INCIDENT


class Disagreement(Conflict):
    """The refusal of a report or reward that differs from the stored one.

    An incident of the same name as its code keeps what was `refused`.
    """

    def __init__(
        self,
        code: Literal["conflicting_report", "conflicting_reward"],
        detail: str,
        refused: Mapping[str, object],
        decision: Decision | None = None,  # the point's stored answer
    ) -> None:
        super().__init__(code, detail)
        self.refused = refused
        self.decision = decision


@contextmanager
def noticing_refusals(runtime: Runtime, sender: Sender, **context: object) -> Iterator[None]:
    """Record any refusal that the block raises, for staff to see, and raise it again.

    Enter this before the transaction. `context` is kept with a conflicting report.
    """
    try:
        yield
    except (Conflict, Invalid) as refusal:  # neither is raised before the sender is admitted
        _record_refusal(runtime, sender.claimed, refusal, context)
        raise


def notice_bad_input(runtime: Runtime, sender: Sender, refusal: Invalid) -> None:
    """Record the refusal of a request that is too malformed to reach its use case."""
    with runtime.decisions.connect() as db:
        key, _ = sender.admit(runtime, db)
        runtime.study_in(db, key.study_id)  # refuses an unknown study
    with suppress(NotFound):
        _record_refusal(runtime, key, refusal, {})


def notice_bad_delivery(runtime: Runtime, sender: Sender, refusal: Invalid) -> None:
    """Record the refusal of a malformed delivery, as a problem of the whole study.

    Only someone who got a message sends a delivery, so to count it against them would unblind.
    """
    with runtime.decisions.begin() as db:
        key, _ = sender.admit(runtime, db)
        runtime.study_in(db, key.study_id)  # refuses an unknown study
        kind = "refused_deliveries"
        # Told once: if every refusal counted, all phones would queue for the incident's row.
        is_told = incidents.ongoing(db, key.study_id, kind)[kind]
        if not is_told and studies.get(db, key.study_id).status != "closed":
            incidents.record(db, key.study_id, kind, f"a delivery was refused: {refusal.detail}")


def _record_refusal(
    runtime: Runtime, key: ParticipantKey, refusal: Refusal, context: Mapping[str, object]
) -> None:
    """Raise an incident for a conflict or a wrong clock, or count a refusal that may recur."""
    if not (isinstance(refusal, Disagreement) or refusal.code in ("wrong_clock", *LIKELY_CAUSES)):
        return
    with runtime.decisions.begin() as db:
        participant = lock(runtime, db, key)  # or an erasure could miss what we keep
        if participant.settings.erased or participant.row.study.status == "closed":
            return
        if isinstance(refusal, Disagreement):
            refused = {**refusal.refused, **context}
            record_kind = refusal.code.removeprefix("conflicting_")
            detail = f"a {record_kind} for point {refused['index']} was refused: {refusal.detail}"
            incidents.record(db, key.study_id, refusal.code, detail, key.participant_id, refused)
        elif participant.settings.status == "withdrawn":
            return
        elif refusal.code == "wrong_clock":
            incidents.record(db, key.study_id, refusal.code, refusal.detail, key.participant_id)
        else:
            _count_refusal(db, participant, refusal)


def _count_refusal(db: Connection, participant: LockedParticipant, refusal: Refusal) -> None:
    """Count this refusal, and raise an incident if the participant has had several lately."""
    times = refusals.add(db, participant.key, participant.now, REFUSALS_FOR_AN_INCIDENT)
    if len(times) == REFUSALS_FOR_AN_INCIDENT and participant.now - times[-1] <= REFUSAL_WINDOW:
        study_id, participant_id = participant.key
        detail = f"requests keep getting {refusal.code}; probably {LIKELY_CAUSES[refusal.code]}"
        evidence = {"code": refusal.code, "detail": refusal.detail}
        incidents.record(db, study_id, "repeated_refusals", detail, participant_id, evidence)
