"""Keep local days as instants, and let `audit.points` say what is due. No record is rewritten."""

import json
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from alembic import op

revision = "0018"
down_revision = "0017"

# The months around everyone's days in their trial, and around the end of their pause: in each zone
# that they have had, and with each start of the day that their study has had.
_MONTHS = """
WITH design AS (
    SELECT study_id, max((document::jsonb ->> 'days')::int) AS days,
           array_agg(DISTINCT coalesce(document::jsonb ->> 'day_starts_at', '00:00')::time)
               AS starts
    FROM protocols GROUP BY study_id
), dates AS (
    SELECT study_id, timezone, start_date, paused_until FROM participants
    UNION
    SELECT p.study_id, before ->> 'timezone', start_date, paused_until
    FROM participants p JOIN staff_actions a ON (a.study_id, a.subject) = (p.study_id, p.id)
    WHERE after IS NOT NULL AND before ->> 'timezone' IS NOT NULL
), spans AS (
    SELECT DISTINCT timezone, day_starts_at, span.*
    FROM dates JOIN design USING (study_id), unnest(starts) AS day_starts_at,
    LATERAL (VALUES (start_date, start_date + days), (paused_until, paused_until))
        AS span (first, last)
)
SELECT DISTINCT timezone, day_starts_at, month::date FROM spans, generate_series(
    date_trunc('month', (first - 2)::timestamp), (last + 2)::timestamp, interval '1 month'
) month
"""
_ADD = sa.text(
    "INSERT INTO local_days SELECT * FROM json_populate_recordset(NULL::local_days, :days)"
)


def upgrade() -> None:
    op.create_table(
        "local_days",
        sa.Column("timezone", sa.Text, nullable=False),
        sa.Column("day_starts_at", sa.Time, nullable=False),
        sa.Column("date", sa.Date, nullable=False),
        sa.Column("begins", sa.DateTime(timezone=True), nullable=False),
        sa.Column("ends", sa.DateTime(timezone=True), nullable=False),
        sa.PrimaryKeyConstraint("timezone", "day_starts_at", "date", name="local_days_pkey"),
        comment="When participants' days begin and end, by the service's time-zone data.",
    )
    op.create_index("local_days_zone_idx", "local_days", ["timezone", "day_starts_at", "ends"])
    op.create_index("local_days_ends_idx", "local_days", ["ends"])
    db = op.get_bind()
    for zone, day_starts_at, first in db.exec_driver_sql(_MONTHS).all():
        db.execute(_ADD, {"days": json.dumps(_days(zone, day_starts_at, first), default=str)})
    script = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8")
    db.exec_driver_sql(script, execution_options={"no_parameters": True})


def _days(zone: str, day_starts_at: time, first: date) -> list[dict[str, object]]:
    dates = (first + timedelta(days=number) for number in range(31))
    return [
        {
            "timezone": zone,
            "day_starts_at": day_starts_at,
            "date": day,
            "begins": _instant(day, day_starts_at, zone),
            "ends": _instant(day + timedelta(days=1), day_starts_at, zone),
        }
        for day in dates
        if day.month == first.month
    ]


def _instant(day: date, clock_time: time, zone: str) -> datetime:
    return datetime.combine(day, clock_time, ZoneInfo(zone)).astimezone(UTC)
