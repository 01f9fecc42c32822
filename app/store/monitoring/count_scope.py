"""A study at one moment, and what the queries about participation share.

What is due, and what came of it, is read from `audit.points`. Contact counts the decisions that
were asked for, and `adherence` the outcomes that were received, whatever their values. In a study
that asks questions by text, `adherence` counts the answers instead.
"""

from datetime import date, datetime, timedelta
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, CursorResult, text

from app.trial.protocol.protocol import Protocol

Phase = Literal[
    "active", "paused", "opted out", "not started", "finished", "withdrawn", "excluded", "erased"
]


class CountScope(NamedTuple):
    """A study at one time on its clock."""

    study_id: str
    protocol: Protocol
    now: datetime
    # If set, only this arm and this component are counted.
    arm: str | None = None
    component: str | None = None

    @property
    def today(self) -> date:
        """The date in the study's own time zone. A participant's may differ."""
        local = self.now.astimezone(ZoneInfo(self.protocol.timezone))
        if local.time() < self.protocol.schedule.day_starts_at:
            return local.date() - timedelta(days=1)
        return local.date()


IN_ARM = "(:arm IS NULL OR arm = :arm)"
IN_COMPONENT = "(:component IS NULL OR component = :component)"
# The study's participants, as rows `p`.
PARTICIPANTS = f"(SELECT * FROM audit.participants WHERE study_id = :study AND {IN_ARM}) p"
# A condition that a record belongs to the participant `p`.
OF_PARTICIPANT = "(study_id, participant_id) = (:study, p.participant_id)"
PARTICIPANT_POINTS = f"audit.points WHERE {OF_PARTICIPANT} AND {IN_COMPONENT}"
# A join that counts the points of each `p`. PostgreSQL leaves out the counts that are not used.
PARTICIPANT_COUNTS = f"""LATERAL (
    SELECT count(*) FILTER (WHERE due) AS points, count(*) FILTER (WHERE status = 'lost') AS lost,
           count(*) FILTER (WHERE contact = 'made') AS decisions,
           count(*) FILTER (WHERE contact IN ('made', 'report_only')) AS reports,
           count(*) FILTER (WHERE outcome <> 'awaited') AS outcomes_due,
           count(*) FILTER (WHERE outcome = 'received') AS outcomes
    FROM {PARTICIPANT_POINTS}
) counts"""


def dispatching_of(protocol: Protocol) -> dict[str, object]:
    """Return the query parameters that say how far the service itself acts as the phone."""
    return {
        "is_dispatched": bool(protocol.dispatched),
        "asks_questions": protocol.asks_questions,
        "asked_components": protocol.asked_components,
    }


def execute_for(
    db: Connection, query: str, moment: CountScope, **parameters: object
) -> CursorResult[*tuple[Any, ...]]:
    """Run the query with :study, :arm, :component, `dispatching_of` and these parameters bound."""
    scope = {"study": moment.study_id, "arm": moment.arm, "component": moment.component}
    return db.execute(text(query), scope | dispatching_of(moment.protocol) | parameters)
