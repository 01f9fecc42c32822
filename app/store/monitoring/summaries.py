"""Summaries for people. Each reads a bounded part of a study, so that large ones stay quick."""

from collections.abc import Sequence

from sqlalchemy import Connection, RowMapping, case, func, select, text

from app.store.tables import (
    incidents,
    jobs,
    staff_actions,
)

Rows = Sequence[RowMapping]

_PHASE = """CASE
    WHEN erased THEN 'erased'
    WHEN excluded THEN 'excluded'
    WHEN status = 'withdrawn' THEN status
    WHEN start_date > :today THEN 'not started'
    WHEN start_date + :days <= :today THEN 'finished'
    WHEN pause_end(p) <= :now THEN 'active'
    ELSE status
END"""
_ENROLMENT = text(
    f"SELECT {_PHASE}, count(*) FROM participants p WHERE study_id = :study GROUP BY 1"
)
_OWN_PHASE = text(
    f"SELECT {_PHASE} FROM participants p WHERE study_id = :study AND id = :participant"
)
_BY_DATE = text("""
WITH made AS (
    SELECT p.start_date + d.day - 1 AS date, count(*) AS decisions, sum(d.action) AS sent,
           count(*) FILTER (WHERE d.available) AS randomised, sum(d.probability) AS expected
    FROM decisions d JOIN participants p ON (p.study_id, p.id) = (d.study_id, d.participant_id)
    WHERE d.study_id = :study AND d.decided_at > CAST(:today AS date) - :back - 2
      AND NOT p.excluded
    GROUP BY 1
), dates AS (
    SELECT CAST(:today AS date) - back AS date FROM generate_series(0, :back) AS back
)
SELECT date, coalesce(decisions, 0) AS decisions, coalesce(sent, 0) AS sent,
       coalesce(randomised, 0) AS randomised, coalesce(expected, 0) AS expected, (
    SELECT count(*) FROM participants p
    WHERE p.study_id = :study AND NOT p.excluded
      AND (p.status <> 'withdrawn' OR p.status_since >= date)
      AND date BETWEEN greatest(p.start_date, p.consent_start_date)
                   AND least(p.start_date + :days - 1, p.consent_end_date)
) AS participants
FROM dates LEFT JOIN made USING (date) ORDER BY date DESC
""")
_ROSTER = text(f"""
SELECT p.*, {_PHASE} AS phase, (
    SELECT received_at FROM reports r WHERE (r.study_id, r.participant_id) = (p.study_id, p.id)
    ORDER BY index DESC LIMIT 1
) AS last_report_at
FROM participants p
WHERE study_id = :study AND id > :after AND strpos(lower(id), lower(:search COLLATE "C")) > 0
ORDER BY id LIMIT :limit
""")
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
_OWN_ACTIONS = ("enrol", "pause", "resume", "withdraw", "replace_token")


def enrolment(db: Connection, **given: object) -> dict[str, int]:
    return {row[0]: row[1] for row in db.execute(_ENROLMENT, given)}


def phase(db: Connection, **given: object) -> str:
    return str(db.scalar(_OWN_PHASE, given))


def vital_signs(db: Connection, **given: object) -> Rows:
    return db.execute(_VITAL_SIGNS, given).mappings().all()


def by_date(db: Connection, **given: object) -> Rows:
    return db.execute(_BY_DATE, given).mappings().all()


def roster(db: Connection, **given: object) -> Rows:
    return db.execute(_ROSTER, given).mappings().all()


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
