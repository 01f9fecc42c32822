"""The points that the service has made, as a rehearsal's simulated people need to know them."""

from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

_SINCE = text("""
SELECT participant_id, index, component, at, action, factors, revision IS NOT NULL, latest.reward
FROM decisions d LEFT JOIN LATERAL (
    SELECT revision, coalesce(r.reward_sent, r.reward) AS reward FROM rewards r
    WHERE (r.study_id, r.participant_id, r.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) latest ON true
WHERE study_id = :study AND decided_at >= :since ORDER BY participant_id, index
""")


class MadePoint(NamedTuple):
    """A dispatched point, and its message if it had one."""

    participant_id: str
    number: int  # the point's index
    component: str | None
    at: datetime
    action: int
    factors: dict[str, Any] | None
    has_had_a_reward: bool
    reward: float | None  # the one in force, as it was sent


def since(db: Connection, study_id: str, moment: datetime) -> list[MadePoint]:
    """Return the points that were decided at this moment or later, each person's in order."""
    return [MadePoint(*row) for row in db.execute(_SINCE, {"study": study_id, "since": moment})]
