"""Summaries for people. Each reads a bounded part of a study, so that large ones stay quick."""

from collections.abc import Sequence

from sqlalchemy import Connection, RowMapping, case, func, select, text

from app.store.tables import (
    incidents,
    jobs,
    staff_actions,
)

Rows = Sequence[RowMapping]

_TIMELINE = text("""
SELECT p.index, p.day, p.time_of_day, p.date, p.status, r.report, t.available, t.probability,
       t.action, t.fallback, t.delivery, t.reward
FROM audit.points p
LEFT JOIN reports r USING (study_id, participant_id, index)
LEFT JOIN (
    SELECT * FROM audit.decision_trace WHERE study_id = :study AND participant_id = :participant
) t USING (study_id, participant_id, index)
WHERE p.study_id = :study AND p.participant_id = :participant AND p.index < :before
ORDER BY p.index DESC LIMIT :limit
""")
_VITAL_SIGNS = text("""
SELECT s.id,
       (SELECT count(*) FROM participants WHERE study_id = s.id) AS participants,
       (SELECT max(version) FROM policies WHERE study_id = s.id) AS policy_version, j.*, i.*,
       (SELECT count(*) FROM alerts a JOIN incidents own ON own.id = a.incident_id
        WHERE own.study_id = s.id AND sent_at IS NULL) AS unsent_alerts
FROM studies s, LATERAL (
    SELECT date_part('epoch', max(finished_at) FILTER (WHERE status = 'succeeded'))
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
_GRAVITY = case({"red": 0, "yellow": 1}, value=incidents.c.severity, else_=2)
_OWN_ACTIONS = ("enrol", "pause", "resume", "withdraw", "replace_token", "correct_reward")


def vital_signs(db: Connection, **given: object) -> Rows:
    return db.execute(_VITAL_SIGNS, given).mappings().all()


def timeline(db: Connection, **given: object) -> Rows:
    return db.execute(_TIMELINE, given).mappings().all()


def actions_on(db: Connection, study_id: str, participant_id: str) -> Rows:
    query = select(staff_actions).filter_by(study_id=study_id, subject=participant_id)
    query = query.where(
        staff_actions.c.action.in_(_OWN_ACTIONS) | staff_actions.c.after.is_not(None)
    )
    return db.execute(query.order_by(staff_actions.c.id.desc()).limit(50)).mappings().all()


def incident_counts(db: Connection, study_id: str) -> dict[str, int]:
    """By severity, of those that staff have not resolved."""
    query = select(incidents.c.severity, func.count()).filter_by(study_id=study_id)
    query = query.where(incidents.c.status != "resolved").group_by(incidents.c.severity)
    return {row[0]: row[1] for row in db.execute(query)}


def incident_list(db: Connection, study_id: str, resolved: bool, skip: int, limit: int) -> Rows:
    """The gravest first, then the newest."""
    query = select(incidents).filter_by(study_id=study_id)
    query = query.where((incidents.c.status == "resolved") == resolved)
    order = [incidents.c.handled_at.desc()] if resolved else [_GRAVITY, incidents.c.id.desc()]
    return db.execute(query.order_by(*order).offset(skip).limit(limit)).mappings().all()


def lasting_red(db: Connection, study_id: str) -> list[str]:
    """The kinds of red problem that staff have resolved, and that still go on."""
    query = select(incidents.c.kind).filter_by(study_id=study_id, severity="red", status="resolved")
    return list(db.scalars(query.where(incidents.c.ended_at.is_(None)).distinct()))


def latest_jobs(db: Connection, study_id: str, skip: int, limit: int) -> Rows:
    query = select(jobs).filter_by(study_id=study_id).order_by(jobs.c.id.desc())
    return db.execute(query.offset(skip).limit(limit)).mappings().all()
