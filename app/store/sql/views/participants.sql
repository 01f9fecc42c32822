CREATE VIEW audit.participants AS
WITH design AS MATERIALIZED (
    SELECT study_id, status = 'closed' AS closed, study_time, (protocol ->> 'days')::int AS days,
           coalesce(protocol ->> 'day_starts_at', '00:00')::time AS day_start,
           (study_time AT TIME ZONE 'UTC')::date AS utc_date
    FROM audit.studies
)
SELECT study_id, p.id AS participant_id, start_date, timezone, standing.status,
       CASE WHEN pause.over THEN (
           SELECT begins FROM local_days
           WHERE (timezone, day_starts_at, date) = (p.timezone, s.day_start, p.paused_until)
       ) ELSE p.status_since END AS status_since,
       consent_start_date, consent_end_date, enrolled_at,
       CASE WHEN NOT pause.over THEN paused_until END AS paused_until, excluded, erased,
       accept_late_data, arm, (
           SELECT basis = 'drawn' FROM allocations a
           WHERE (a.study_id, a.participant_id, a.number) = (p.study_id, p.id, 0)
       ) AS arm_drawn,
       local.today - start_date + 1 AS day,
       CASE
           WHEN erased THEN 'erased'
           WHEN excluded THEN 'excluded'
           WHEN p.status = 'withdrawn' THEN 'withdrawn'
           WHEN opted_out THEN 'opted out'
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
       ) AS takes_part_until,
       opted_out
FROM participants p JOIN design s USING (study_id)
LEFT JOIN (
    SELECT study_id, timezone, max(date) AS today FROM design JOIN local_days
    ON day_starts_at = day_start AND begins <= study_time
       AND ends > study_time AND ends < study_time + interval '2 days'
    GROUP BY study_id, timezone
) zone USING (study_id, timezone),
-- Where local_days lacks their today, it is days from any date of theirs, and UTC's date will do.
LATERAL (SELECT coalesce(zone.today, s.utc_date) AS today) local,
LATERAL (SELECT CASE WHEN p.status = 'paused' THEN p.paused_until <= local.today END AS over) pause,
LATERAL (SELECT CASE WHEN pause.over THEN 'active' ELSE p.status END AS status) standing,
LATERAL (
    SELECT greatest(start_date, consent_start_date) AS first_date,
           least(start_date + s.days - 1, consent_end_date) AS last_date
) span;
COMMENT ON VIEW audit.participants IS
    'Everyone enrolled, as they stand now. day and phase go by their own time zone. They take part '
    'on the days of the protocol that lie within their consent dates.';
