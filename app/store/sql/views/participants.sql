CREATE VIEW audit.participants AS
WITH design AS MATERIALIZED (
    SELECT s.*, (
        -- By zone, how many days its date is ahead of UTC's.
        SELECT jsonb_object_agg(timezone, date - s.utc_date) FROM local_days
        WHERE day_starts_at = s.day_start AND begins <= s.study_time
          AND ends > s.study_time AND ends < s.study_time + interval '2 days'
    ) AS days_ahead
    FROM (
        SELECT study_id, status = 'closed' AS closed, study_time, (protocol ->> 'days')::int AS days,
               coalesce(protocol ->> 'day_starts_at', '00:00')::time AS day_start,
               (study_time AT TIME ZONE 'UTC')::date AS utc_date
        FROM audit.studies OFFSET 0
    ) s
)
SELECT study_id, p.id AS participant_id, start_date, timezone, standing.status,
       CASE WHEN pause.over THEN (
           SELECT begins FROM local_days
           WHERE (timezone, day_starts_at, date) = (p.timezone, s.day_start, p.paused_until)
       ) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased,
       accept_late_data, arm, CASE WHEN arm IS NOT NULL THEN stratum IS NOT NULL END AS arm_drawn,
       local.today - start_date + 1 AS day,
       CASE
           WHEN erased THEN 'erased'
           WHEN excluded THEN 'excluded'
           WHEN p.status = 'withdrawn' THEN 'withdrawn'
           WHEN s.closed OR local.today >= start_date + s.days THEN 'finished'
           WHEN local.today < start_date THEN 'not started'
           ELSE standing.status
       END AS phase,
       (
           SELECT begins FROM local_days WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
           AND date = span.first_date AND date <= span.last_date
       ) AS takes_part_from,
       (
           SELECT ends FROM local_days WHERE (timezone, day_starts_at) = (p.timezone, s.day_start)
           AND date = span.last_date AND date >= span.first_date
       ) AS takes_part_until
FROM participants p JOIN design s USING (study_id),
-- Where local_days lacks their today, it is days from any date of theirs, and UTC's date will do.
LATERAL (SELECT s.utc_date + coalesce((s.days_ahead -> p.timezone)::int, 0) AS today) local,
LATERAL (SELECT CASE WHEN p.status = 'paused' THEN p.paused_until <= local.today END AS over) pause,
LATERAL (SELECT CASE WHEN pause.over THEN 'active' ELSE p.status END AS status) standing,
LATERAL (
    SELECT greatest(start_date, consent_start_date) AS first_date,
           least(start_date + s.days - 1, consent_end_date) AS last_date
) span;
COMMENT ON VIEW audit.participants IS
    'Everyone enrolled, as they stand now. day and phase go by their own time zone. They take part '
    'on the days of the protocol that lie within their consent dates.';
