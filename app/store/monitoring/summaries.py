"""Summaries for people. Each reads a bounded part of a study, so that large ones stay quick."""

import json
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any, NamedTuple

from sqlalchemy import Connection, case, func, select, text

from app.postgres.records import all_as
from app.store.monitoring.incidents import Incident
from app.store.participants import Participant
from app.store.tables import incidents
from app.trial.assignment.levels import Drawn
from app.trial.schedule.points import Schedule


@dataclass(frozen=True)
class TimelinePoint:
    """One decision point on a participant's timeline: its report, decision and reward."""

    index: int
    day: int
    time_of_day: str
    date: date
    status: str
    report: dict[str, Any] | None
    reward: float | None
    outcomes: dict[str, float] | None
    component: str | None
    at: datetime | None  # on the phone's clock
    # The rest is None without a decision, and for blinded staff.
    available: bool | None = None
    probability: float | None = None
    action: int | None = None
    fallback: bool | None = None
    delivery: str | None = None
    message: str | None = None
    factors: dict[str, Drawn] | None = None
    decided_ahead: bool = False
    withheld: bool | None = None


class VitalSigns(NamedTuple):
    """One study's figures for /metrics."""

    id: str
    participants: int
    policy_version: int | None
    last_update_timestamp_seconds: float | None
    failed_jobs: int
    red_incidents: int
    yellow_incidents: int
    unsent_alerts: int
    unsent_texts: int
    dispatch_delay_seconds: float | None


# Events are numbered as they arrive, so the order is by time and not by index. A scheduled point
# whose time is unknown goes at its usual time, but stays between its scheduled neighbours.
_TIMELINE = text("""
SELECT p.index, p.day, p.time_of_day, p.date, p.status, r.report, t.available, t.probability,
       t.action, t.fallback, t.delivery, t.reward, t.outcomes, p.component, t.message, t.factors,
       p.at AT TIME ZONE 'UTC' + p.utc_offset * interval '1 second' AS at, p.decided_ahead,
       t.withheld
FROM audit.points p
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN (
    SELECT * FROM audit.decision_trace WHERE study_id = :study AND participant_id = :participant
) t USING (study_id, participant_id, index)
LEFT JOIN local_days l
    ON (l.timezone, l.day_starts_at, l.date) = (:timezone, :day_starts_at, p.date)
CROSS JOIN LATERAL (
    SELECT coalesce(p.at, CASE WHEN NOT p.decided_ahead THEN t.decided_at END) AS known,
           l.begins + (l.ends - l.begins)
               * CAST(CAST(:usual_times AS jsonb) ->> p.time_of_day AS float8) AS usual
) moment
WHERE p.study_id = :study AND p.participant_id = :participant
  AND (:component IS NULL OR p.component = :component)
WINDOW scheduled AS (PARTITION BY p.day, p.triggered ORDER BY p.index)
ORDER BY p.day DESC, coalesce(moment.known, least(
    greatest(moment.usual, max(moment.known) OVER scheduled),
    min(moment.known) OVER (scheduled ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)
)) DESC, p.index DESC
OFFSET :skip LIMIT :limit
""")
_VITAL_SIGNS = text("""
SELECT s.id,
       (SELECT count(*) FROM participants WHERE study_id = s.id) AS participants,
       (SELECT max(version) FROM policies WHERE study_id = s.id AND learner = '')
           AS policy_version, j.*, i.*,
       (SELECT count(*) FROM alerts a JOIN incidents incident ON incident.id = a.incident_id
        JOIN monitoring m USING (study_id)
        WHERE incident.study_id = s.id AND sent_at IS NULL AND CASE a.channel
            WHEN 'webhook' THEN m.webhook_url IS NOT NULL ELSE cardinality(m.emails) > 0
        END) AS unsent_alerts,
       (SELECT count(*) FROM outbox WHERE study_id = s.id AND due_at IS NOT NULL
        AND send_at <= coalesce(s.simulated_now, :now)) AS unsent_texts,
       (SELECT date_part('epoch', :now - min(due_at)) FROM wakeups
        WHERE study_id = s.id AND due_at <= :now AND s.clock = 'live') AS dispatch_delay_seconds
FROM studies s, LATERAL (
    SELECT date_part('epoch', max(finished_at) FILTER (WHERE status = 'succeeded' AND learner = ''))
               AS last_update_timestamp_seconds,
           count(*) FILTER (WHERE status = 'failed') AS failed_jobs
    FROM jobs WHERE study_id = s.id
) j, LATERAL (
    SELECT count(*) FILTER (WHERE severity = 'red') AS red_incidents,
           count(*) FILTER (WHERE severity = 'yellow') AS yellow_incidents
    FROM incidents WHERE study_id = s.id AND status <> 'resolved'
) i
WHERE s.id = coalesce(:only, s.id)
""")
_SEVERITY_RANK = case({"red": 0, "yellow": 1}, value=incidents.c.severity, else_=2)


def vital_signs(db: Connection, only: str | None, now: datetime) -> list[VitalSigns]:
    """Return the figures of every study, or of `only` that one."""
    return all_as(VitalSigns, db.execute(_VITAL_SIGNS, {"only": only, "now": now}))


def timeline(
    db: Connection,
    participant: Participant,
    schedule: Schedule,
    component: str | None,
    skip: int,
    limit: int,
) -> list[TimelinePoint]:
    """Return a page of a participant's points, latest first: one component's, or with None all."""
    parameters = {
        "study": participant.study_id,
        "participant": participant.id,
        "timezone": participant.timezone,
        "day_starts_at": schedule.day_starts_at,
        "usual_times": json.dumps(_usual_times(participant, schedule)),
        "component": component,
        "skip": skip,
        "limit": limit,
    }
    return all_as(TimelinePoint, db.execute(_TIMELINE, parameters))


def _usual_times(participant: Participant, schedule: Schedule) -> dict[str, float]:
    """Return how far through the day each time of day falls: as notified, or else evenly spread."""

    def share_of_day(clock: time) -> float:
        return (60 * clock.hour + clock.minute) / (24 * 60)

    names = schedule.due.times_of_day
    start = share_of_day(schedule.day_starts_at)
    return {name: (place + 0.5) / len(names) for place, name in enumerate(names)} | {
        name: (share_of_day(time.fromisoformat(clock)) - start) % 1
        for name, clock in (participant.notification_times or {}).items()
    }


def incident_counts(db: Connection, study_id: str) -> dict[str, int]:
    """Return how many of the study's incidents are unresolved, by severity."""
    query = select(incidents.c.severity, func.count()).filter_by(study_id=study_id)
    query = query.where(incidents.c.status != "resolved").group_by(incidents.c.severity)
    return {row[0]: row[1] for row in db.execute(query)}


def incident_list(
    db: Connection, study_id: str, resolved: bool, skip: int, limit: int
) -> list[Incident]:
    """Return a page of the study's resolved incidents, or else of its unresolved ones.

    The resolved come last handled first. The unresolved come gravest first, and then newest first.
    """
    query = select(incidents).filter_by(study_id=study_id)
    query = query.where((incidents.c.status == "resolved") == resolved)
    order = [incidents.c.handled_at.desc()] if resolved else [_SEVERITY_RANK, incidents.c.id.desc()]
    return all_as(Incident, db.execute(query.order_by(*order).offset(skip).limit(limit)))


def open_incidents_of(db: Connection, study_id: str, participant_id: str) -> list[Incident]:
    """Return the participant's incidents that are not resolved, newest first."""
    query = select(incidents).filter_by(study_id=study_id, participant_id=participant_id)
    query = query.where(incidents.c.status != "resolved").order_by(incidents.c.id.desc())
    return all_as(Incident, db.execute(query))


def resolved_but_ongoing_red_kinds(db: Connection, study_id: str) -> list[str]:
    """Return the kinds of red problem that staff have resolved, but that still go on."""
    query = select(incidents.c.kind).filter_by(study_id=study_id, severity="red", status="resolved")
    return list(db.scalars(query.where(incidents.c.ended_at.is_(None)).distinct()))
