"""Take a provider's word on a text. It may come twice, out of order, or before its own answer."""

from dataclasses import replace
from typing import Literal

from app.service.dispatch.concluding import Stamp, conclude, tell_of_failure
from app.service.participants.locking import lock
from app.service.runtime import Runtime, Study
from app.store.dispatch import outbox

ProviderStatus = Literal["sent", "delivered", "failed"]

# A later word replaces only one of a lower rank. Whatever is not listed ranks below all of these.
_RANKS = {"sent": 1, "failed": 2, "delivered": 3}


def settle(
    runtime: Runtime, study: Study, outbox_id: str, status: ProviderStatus, detail: str | None
) -> None:
    """Record what became of the text with this id, if that is news.

    An unknown id is passed over: its participant was erased, or a restore has lost it.
    """
    with runtime.decisions.begin() as db:
        found = outbox.find(db, outbox_id)
        if found is None or found.study_id != study.id:
            return
        participant = lock(runtime, db, found.key)
        queued = outbox.find(db, outbox_id)  # again, since it may have changed while we waited
        if queued is None or _RANKS[status] <= _RANKS.get(queued.status, 0):
            return
        queued = replace(queued, may_have_gone=status != "failed")
        if status == "failed":
            queued = replace(queued, failed_at=participant.now)
            tell_of_failure(db, queued, detail or "the provider gave no reason")
        conclude(db, Stamp.of(participant), queued, status, detail)
