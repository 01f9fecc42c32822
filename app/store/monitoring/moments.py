"""A study at one moment, and what the queries about participation share.

Contact counts decisions asked for, and `adherence` counts the outcomes that were received,
whatever their values. Only scheduled points are due. A point's outcome is due at its component's
next, so the first has none due. A point that was lost with the database is not due, nor is the
outcome before or after it.
"""

from datetime import date, datetime, timedelta
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, CursorResult, text

from app.store.monitoring.due_points import FIRSTS, following, is_scheduled, parameters
from app.store.rewards_in_force import IN_FORCE
from app.trial.protocol.protocol import Protocol

Phase = Literal["active", "paused", "not started", "finished", "withdrawn", "excluded", "erased"]


class Moment(NamedTuple):
    """A study at one time on its clock."""

    study_id: str
    protocol: Protocol
    now: datetime
    # To count only these.
    arm: str | None = None
    component: str | None = None

    @property
    def today(self) -> date:
        local = self.now.astimezone(ZoneInfo(self.protocol.timezone))
        return local.date() - timedelta(local.time() < self.protocol.schedule.day_starts_at)


PHASE = """CASE
    WHEN erased THEN 'erased'
    WHEN excluded THEN 'excluded'
    WHEN status = 'withdrawn' THEN status
    WHEN (SELECT status = 'closed' FROM studies WHERE id = :study) THEN 'finished'
    WHEN start_date > :today THEN 'not started'
    WHEN start_date + :days <= :today THEN 'finished'
    WHEN pause_end(p) <= :now THEN 'active'
    ELSE status
END"""
# By design: the outcomes that count as adherence, and the point at which each was due.
_OUTCOMES = {
    "miwaves": (
        "SELECT * FROM reports WHERE report ->> 'finished_ema' = 'true'",
        f"CASE WHEN {is_scheduled('o.index')} AND o.index <> ALL ({FIRSTS}) THEN o.index END",
    ),
    "custom": (f"SELECT * FROM rewards w WHERE {IN_FORCE}", following("o.index")),
}
IN_ARM = "(:arm IS NULL OR arm = :arm)"
LOST_OR_NEXT = f"""audit.lost_points l CROSS JOIN LATERAL (
    VALUES (l.index, true), ({following("l.index")}, false)
) lost (index, is_point)"""
THEIRS = "(study_id, participant_id) = (p.study_id, p.id)"
# The phone was in touch about the decision `d`: it asked for it, or has reported on it since.
CONTACT = """(d.assumed_report IS NULL OR EXISTS (
    SELECT FROM reports r
    WHERE (r.study_id, r.participant_id, r.index) = (d.study_id, d.participant_id, d.index) OFFSET 0
))"""
ANY_LOST = "(SELECT lost_until IS NOT NULL FROM studies WHERE id = :study)"


def run(
    db: Connection, query: str, moment: Moment, **more: object
) -> CursorResult[*tuple[Any, ...]]:
    study_id, protocol, now, arm, component = moment
    given = {"study": study_id, "now": now, "today": moment.today, "days": protocol.days}
    given["zone"] = protocol.timezone
    given |= {"arm": arm, "component": component} | parameters(protocol.schedule.only(component))
    outcomes, due_at = _OUTCOMES[protocol.design]
    statement = text(query.replace("{outcomes}", outcomes).replace("{due_at}", due_at))
    return db.execute(statement, given | more)
