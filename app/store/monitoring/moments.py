"""A study at one moment, and what the queries about participation share.

What is due, and what came of it, is read from `audit.points`. Contact counts the decisions that
were asked for, and `adherence` the outcomes that were received, whatever their values.
"""

from datetime import date, datetime, timedelta
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, CursorResult, text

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
        """The date in the study's own time zone. A participant's may differ."""
        local = self.now.astimezone(ZoneInfo(self.protocol.timezone))
        return local.date() - timedelta(local.time() < self.protocol.schedule.day_starts_at)


IN_ARM = "(:arm IS NULL OR arm = :arm)"
IN_COMPONENT = "(:component IS NULL OR component = :component)"
# The study's participants, as rows `p`.
PEOPLE = f"(SELECT * FROM audit.participants WHERE study_id = :study AND {IN_ARM}) p"
THEIRS = "(study_id, participant_id) = (:study, p.participant_id)"
THEIR_POINTS = f"audit.points WHERE {THEIRS} AND {IN_COMPONENT}"
# Joined to `p`, it counts their points. PostgreSQL leaves out the counts that are not used.
THEIR_COUNTS = f"""LATERAL (
    SELECT count(*) FILTER (WHERE due) AS points, count(*) FILTER (WHERE status = 'lost') AS lost,
           count(*) FILTER (WHERE contact = 'made') AS decisions,
           count(*) FILTER (WHERE contact IN ('made', 'report_only')) AS reports,
           count(*) FILTER (WHERE outcome <> 'awaited') AS outcomes_due,
           count(*) FILTER (WHERE outcome = 'received') AS outcomes
    FROM {THEIR_POINTS}
) counts"""


def run(
    db: Connection, query: str, moment: Moment, **more: object
) -> CursorResult[*tuple[Any, ...]]:
    given = {"study": moment.study_id, "arm": moment.arm, "component": moment.component}
    return db.execute(text(query), given | more)
