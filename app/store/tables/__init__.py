"""The schema. Every change here needs a migration; a test compares the two."""

from app.store.tables.columns import metadata
from app.store.tables.learning import (
    jobs,
    participant_posteriors,
    policies,
    reward_uses,
    update_marks,
)
from app.store.tables.operations import (
    alerts,
    backups,
    incidents,
    installation,
    keys,
    monitoring,
    refusals,
    roster_reasons,
    sessions,
    staff_actions,
)
from app.store.tables.trial import (
    attributes,
    decisions,
    deliveries,
    participants,
    protocols,
    reports,
    rewards,
    studies,
)

__all__ = [
    "alerts", "attributes", "backups", "decisions", "deliveries", "incidents", "installation",
    "jobs", "keys", "metadata", "monitoring", "participant_posteriors", "participants", "policies",
    "protocols", "refusals", "reports", "reward_uses", "rewards", "roster_reasons", "sessions",
    "staff_actions", "studies", "update_marks",
]  # fmt: skip
