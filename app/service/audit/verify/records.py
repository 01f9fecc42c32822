"""All that is stored of one participant's points."""

from collections.abc import Sequence
from typing import NamedTuple

from app.store.decisions.plans import StoredPlan
from app.store.decisions.records import StoredDecision, StoredOutcome, StoredReport, StoredReward
from app.store.dispatch.readings import StoredReading


class Records(NamedTuple):
    """One participant's stored records, by kind."""

    reports: Sequence[StoredReport]
    decisions: Sequence[StoredDecision]
    rewards: Sequence[StoredReward]
    outcomes: Sequence[StoredOutcome]
    plans: Sequence[StoredPlan]
    readings: Sequence[StoredReading] = ()
